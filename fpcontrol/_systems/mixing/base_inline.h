/* What the kernels of both mixers share. */
#pragma once
#include "_kernels/inline.h"
#include "_systems/mixing/base.h"

#define STATE(field, i) mixing->states[(int64_t)(field) * mixing->graph->size + (i)]
#define FOR_MIXED(field) for (int32_t field = mixing->first; field < mixing->end; field++)
/* A donor exchanges at most this fraction of itself in one pass. */
#define MOST_GIVEN 0.5
/* The largest cost of an exchange, relative to its violation. This decides the result. */
#define MOST_WASTE 97.3
/* The fraction of an exchange that costs more. */
#define REFUSED (-1.0)

static inline double carrier_at(const Mixing *mixing, int32_t i) {
  return mixing->first ? STATE(0, i) : 1;
}

static inline int violates(const Mixing *mixing, int32_t i) {
  return (mixing->margins[i] < 0) & (mixing->mass[i] > 0);
}

/* The weight w = m (margin - reserve) of a donor, and zero for any other node. What a donor gives
   grows as w times its margin, so beyond the ample margin w falls, and all give alike. */
static inline double donor_weight(const Mixing *mixing, int32_t i, double largest_violation) {
  double spare = larger(mixing->margins[i] - mixing->reserve * largest_violation, 0);
  spare = spare > mixing->ample ? mixing->ample * (mixing->ample / spare) : spare;
  return only_if(mixing->mass[i] > 0, mixing->mass[i] * (spare * mixing->weight_scale));
}
