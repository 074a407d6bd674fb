/* What the kernels of the sweep share. */
#pragma once
#include "_kernels/inline.h"
#include "_solvers/sweep/band.h"

#define BAND(i) for (int32_t k_ = 0, i; k_ < b->band_size && (i = b->band[k_], 1); k_++)
#define REGION(i) for (int32_t k_ = 0, i; k_ < b->region_size && (i = b->region[k_], 1); k_++)

/* Stores cannot alias a local copy, so its members stay in registers. */
#define LOCAL_COPY                      \
  const Graph graph = *band->graph, *g = &graph; \
  Band copy = *band, *b = &copy;        \
  copy.graph = g

/* The nodes that are owned or lie in so many layers are those below this number. */
static inline int32_t end_of_layers(const Band *b, int32_t layers) {
  return b->ends[layers < b->layers ? layers : b->layers];
}

/* The least and the most mass that a node may gain. */
static inline double least(const Band *b, int32_t i) {
  return b->graph->mass[i] * (b->box.lower[bound_index(&b->box, i)] - b->box.target[i]);
}

static inline double most(const Band *b, int32_t i) {
  return b->graph->mass[i] * (b->box.upper[bound_index(&b->box, i)] - b->box.target[i]);
}

static inline double negligible(const Band *b, int32_t i) {
  return b->graph->mass[i] * b->floor[b->graph->one_component ? 0 : b->graph->component[i]];
}

/* The mass beyond the LOWER or the UPPER bound, or for 0 the worse of the two. A negative excess
   is room. */
static inline double excess(const Band *b, int32_t side, int32_t i) {
  double over = b->received[i] - most(b, i), under = least(b, i) - b->received[i];
  return side == UPPER ? over : side == LOWER ? under : larger(over, under);
}
