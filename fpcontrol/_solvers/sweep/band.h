#pragma once
#include "_kernels/types.h"

/* The levels that one call of a kernel may cover. */
enum { LEVELS_AT_ONCE = 64 };
/* The entries of a uniform bound that the sweep's kernels read. */
enum { UNIFORM_ENTRIES = 128 };

/* One field. The graph and the box include the overlap, which follows the owned nodes. */
typedef struct {
  const Graph *graph;
  Box box;
  int32_t owned;
  int32_t layers;      /* of the overlap; 0 on one rank */
  const int32_t *ends; /* where the owned nodes end, and each layer */
  const double *floor; /* by component: a smaller violation is left to the mass repair */
  double *received;    /* the mass that each node has gained */
  double *potential;   /* zero between moves */
  uint8_t *in_band;    /* the nodes that violate or have received; padded to 8 bytes */
  uint8_t *changed;    /* the nodes that a move has changed since the last exchange */
  int32_t *nodes, size;
  int32_t is_unlisted; /* whether `nodes` lags behind `in_band` */
  int32_t *level;      /* 0 outside the region of a redistribution */
  int32_t *region, region_size;
  int32_t grown;         /* the region's nodes whose neighbours have been entered */
  int32_t region_is_new; /* whether it may hold nodes outside the band */
  int32_t *queue, *order;
  double *steps;
  double least_sent; /* a smaller excess stays where it is in this redistribution */
  double flux;       /* this rank's share of the sum of |flux| */
} Band;

/* Fields whose sum must stay as it is at every node. */
typedef struct CoupledBands {
  int32_t count, slack; /* slack: the one that moves at no cost, or -1 */
  Band **bands;
  const double *sizes; /* of each field: its largest distance from its nearer bound */
  double *shares;      /* space for four times `count` numbers */
  /* Lets the others return what these nodes of one field have sent; see coupled_bands.c. */
  void (*send_back)(const struct CoupledBands *, const Band *, const int32_t *, int32_t);
} CoupledBands;

/* At one bound: the largest excess that matters, and the largest capacity. Both are masses. */
typedef struct {
  double excess, capacity;
} AtBound;

/* What is left after a pass. */
typedef struct {
  AtBound lower, upper;
  double violation; /* the largest that matters */
  double unplaced;  /* the largest excess that found no capacity within reach */
} Remainder;

/* The state of a search for capacity. */
typedef struct {
  double unplaced;  /* the largest excess that is not reached */
  double highest;   /* the highest level of one that is */
  double can_go_on; /* 1 if the search has nodes left */
} Survey;

void largest_by_component(const Graph *graph, const Box *box, double *largest);
void open_band(Band *band);
void list_band(Band *band);

/* A move takes the number of layers that are `valid` before it, and leaves out the stale ones. */
void start_relaxing(Band *band);
void relax_band(Band *band, int32_t sweeps, int32_t valid);
void apply_potentials(Band *band, int32_t valid);
void measure_band(const Band *band, Remainder *found);
int32_t band_values(const Band *band);

void seed_band(Band *band, double threshold, int32_t depth);
void seed_excess(Band *band, int32_t side, double need);
void grow_region(Band *band, int32_t side, double need, int32_t edges);
void seed_outside_capacity(Band *band, int32_t side, double need);
void seed_inside_capacity(Band *band, int32_t depth);
void spread_levels(Band *band, int32_t from, int32_t to, int32_t valid);
void survey_levels(const Band *band, int32_t side, int32_t to, Survey *found);
void redistribute(Band *band, int32_t side, int32_t from, int32_t to, int32_t valid,
                  const CoupledBands *coupled);
void clear_region(Band *band);
void first_pass_alone(Band *band, int32_t sweeps, double threshold, int32_t depth, int32_t farthest,
                      Remainder *found);
