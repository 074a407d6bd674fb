#pragma once
#include "_kernels/types.h"

/* One field. The graph and the box include the overlap, which follows the owned nodes. */
typedef struct {
  const Graph *graph;
  Box box;
  int32_t owned;
  const double *floor;  /* by component: a smaller violation is left to the mass repair */
  double *received;     /* the mass that each node has gained */
  double *potential;    /* zero between moves */
  uint8_t *in_band;     /* the nodes that violate or have received; padded to 8 bytes */
  int32_t *band, band_size;
  int32_t *level;       /* 0 outside the region of a drain */
  int32_t *region, region_size;
  int32_t region_is_new;  /* whether it may hold nodes outside the band */
  int32_t *queue, *order;
  double *steps;
  double flux;          /* this rank's share of the sum of |flux| */
} Band;

/* Fields whose sum must stay as it is at every node. */
typedef struct {
  int32_t count, slack;  /* slack: the one that moves at no cost, or -1 */
  Band **bands;
  double *shares;        /* room for twice `count` numbers */
} CoupledBands;

void largest_by_component(const Graph *g, const Box *box, double *largest);
void open_band(Band *b);
void list_band(Band *b);
void relax_band(Band *b, int32_t sweeps);
void apply_potentials(Band *b);
void measure_band(const Band *b, double *out);
int32_t band_values(const Band *b, int32_t *nodes, double *values);

void seed_band(Band *b, double top, int32_t depth);
void seed_around_excess(Band *b, int32_t sign, double need, int32_t reach, int32_t whole_overlap);
void adopt_overlap(Band *b);
void spread_levels(Band *b, int32_t from, int32_t to);
void survey_levels(const Band *b, int32_t sign, int32_t to, double *out);
void pour(Band *b, int32_t sign, int32_t from, int32_t to, const CoupledBands *team);
void clear_region(Band *b);
