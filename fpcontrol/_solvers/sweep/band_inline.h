/* What the kernels of the sweep share. */
#pragma once
#include "_kernels/inline.h"
#include "_solvers/sweep/band.h"

/* Loop over the nodes `i` of a band or of its region, each of which has a `place` in that list. */
#define FOR_BAND(place, i, band) FOR_FIRST (place, i, (band)->nodes, (band)->size)
#define FOR_REGION(place, i, band) FOR_FIRST (place, i, (band)->region, (band)->region_size)

/* Declare `band` and `graph` as pointers to local copies. Stores cannot alias those, so their
   members stay in registers. A member that must outlast the function is written to `original`. */
#define LOCAL_COPY(band, graph_name, original)                                                     \
  const Graph graph_name##_copy = *(original)->graph;                                              \
  const Graph *graph_name = &graph_name##_copy;                                                    \
  Band band##_copy = *(original);                                                                  \
  Band *band = &band##_copy;                                                                       \
  band->graph = graph_name

/* The nodes that are owned or lie in so many layers are those below this number. */
static inline int32_t end_of_layers(const Band *band, int32_t layers) {
  return band->ends[layers < band->layers ? layers : band->layers];
}

/* The least and the most mass that a node may gain. */
static inline double least(const Band *band, int32_t i) {
  return band->graph->mass[i] * (band->box.lower[bound_index(&band->box, i)] - band->box.target[i]);
}

static inline double most(const Band *band, int32_t i) {
  return band->graph->mass[i] * (band->box.upper[bound_index(&band->box, i)] - band->box.target[i]);
}

static inline double negligible(const Band *band, int32_t i) {
  return band->graph->mass[i] *
         band->floor[band->graph->one_component ? 0 : band->graph->component[i]];
}

/* The mass beyond the LOWER or the UPPER bound, or for 0 the worse of the two. A negative excess
   is capacity. */
static inline double excess(const Band *band, int32_t side, int32_t i) {
  double over = band->received[i] - most(band, i);
  double under = least(band, i) - band->received[i];
  return side == UPPER ? over : side == LOWER ? under : larger(over, under);
}
