#pragma once
#include "_kernels/types.h"

/* The nodes with capacity, and the search for their distances from the changed nodes. */
typedef struct {
  const Graph *graph;
  const int32_t *border; /* the nodes beside another rank */
  int32_t border_size;
  int32_t *donors, donor_count;
  double *capacities;             /* of each donor, as a mass */
  int32_t *distance;              /* with ghosts; negative where the search has not been */
  int32_t *nearby, near_count;    /* the unchanged nodes that it has met, layer after layer */
  int32_t layers, grown;          /* those layers, and the nodes whose neighbours it has met */
  int32_t *sources, source_count; /* the changed nodes that it has met */
  int32_t *queue;
  uint8_t *queued; /* zero between calls */
} Donors;

void list_donors(Donors *search, const Box *box, const double *received, const double *ranges,
                 double faint, const int32_t *sides, double *sums, double *clipped);
void search_from_donors(Donors *search, int32_t reach);
void spread_from_sources(Donors *search, int32_t reach);
int32_t spread_from_ghosts(Donors *search, int32_t reach);
void sum_within_reach(const Donors *search, const int32_t *reaches, double *sums);
void share_out(const Donors *search, const int32_t *reaches, const double *fractions,
               double *received, uint8_t *in_band);
