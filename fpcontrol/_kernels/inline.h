/* Helpers for the kernels, which Python does not see. */
#pragma once
#include <float.h>
#include <math.h>
#include <string.h>

#include "_kernels/types.h"

#define EDGES(e, i) for (int32_t e = g->indptr[i], e##_end = g->indptr[(i) + 1]; e < e##_end; e++)
/* So many terms are added plainly before they join a Total. */
#define RUN 32

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }
static inline double clip(double x, double lo, double hi) { return smaller(larger(x, lo), hi); }

/* Knuth's two-sum. */
static inline void accumulate(Total *total, double term) {
  double sum = total->sum + term, taken = sum - total->sum;
  if (isfinite(sum)) total->dropped += (total->sum - (sum - taken)) + (term - taken);
  total->sum = sum;
}

static inline int none_of_eight(const uint8_t *flags) {
  uint64_t word;
  memcpy(&word, flags, 8);
  return !word;
}

/* A node's share of the sum of |flux| over all edges. Nodes without potential have none. */
static inline double flux_share(const Graph *g, const double *p, int32_t i) {
  double sum = 0;
  if (p[i] != 0)
    EDGES(e, i) {
      double other = p[g->columns[e]];
      sum += g->weights[e] * fabs(p[i] - other) * (1 + (other == 0));
    }
  return sum / 2;
}
