/* What the kernels of the sweep share. */
#pragma once
#include "_kernels/inline.h"
#include "_solvers/sweep/band.h"

#define FOR_BAND(i)                                                                                \
  for (int32_t place = 0, i; place < band->size && (i = band->nodes[place], 1); place++)
#define FOR_REGION(i)                                                                              \
  for (int32_t place = 0, i; place < band->region_size && (i = band->region[place], 1); place++)

/* Stores cannot alias a local copy, so its members stay in registers. */
#define LOCAL_COPY                                                                                 \
  const Graph graph_copy = *original->graph;                                                       \
  const Graph *graph = &graph_copy;                                                                \
  Band copy = *original;                                                                           \
  Band *band = &copy;                                                                              \
  copy.graph = graph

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
