/* Helpers for the kernels, which Python does not see. */
#pragma once
#include <float.h>
#include <math.h>
#include <string.h>

#include "_kernels/types.h"

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error "These kernels need IEEE arithmetic, but the compiler assumes fast or finite math."
#endif

#define FOR_EDGES(e, graph, i)                                                                     \
  for (int64_t e = graph->indptr[i], e##_end = graph->indptr[(i) + 1]; e < e##_end; e++)
/* Loop over the first `count` nodes `i` of a list, each of which has a `place` in it. */
#define FOR_FIRST(place, i, list, count)                                                           \
  for (int32_t place = 0, i; place < (count) && (i = (list)[place], 1); place++)
/* The terms that are added plainly before they join a CompensatedSum. */
#define RUN 32
/* The same for a vectorized loop, which shares them among its lanes. */
#define WIDE_RUN 128
/* A run whose uniform bounds stay in the first cache, for sums that need not be exact. */
#define LONG_RUN 512

/* A pass over all nodes is compiled for AVX2 too, and the loader picks by the processor. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) &&                            \
    !defined(__INTEL_COMPILER) && !defined(__NVCOMPILER) && !defined(_CRAYC)
#define WIDE __attribute__((target_clones("avx2", "default")))
#else
#define WIDE
#endif

static inline double larger(double a, double b) {
  return a > b ? a : b;
}
static inline double smaller(double a, double b) {
  return a < b ? a : b;
}
static inline double clip(double x, double lo, double hi) {
  return smaller(larger(x, lo), hi);
}

/* The quotient if the denominator is positive, and zero otherwise. */
static inline double ratio(double numerator, double denominator) {
  return denominator > 0 ? numerator / denominator : 0;
}

/* Where a box keeps the bounds of node i. Uniform bounds thus stay in the cache. */
static inline int32_t bound_index(const Box *box, int32_t i) {
  return i & (box->uniform - 1);
}

/* The round-off of a sum of so many fields, relative to the sum of their sizes. */
static inline double sum_round_off(int32_t fields) {
  return (2 + 0.5 * fields) * DBL_EPSILON;
}

/* x or zero, without the branch that a compiler would choose. */
static inline double only_if(int condition, double x) {
  uint64_t bits;
  memcpy(&bits, &x, 8);
  bits &= -(uint64_t)condition;
  memcpy(&x, &bits, 8);
  return x;
}

/* The floor of log2(x). */
static inline int32_t binary_exponent(double x) {
  uint64_t bits;
  memcpy(&bits, &x, 8);
  return (int32_t)(bits >> 52 & 0x7ff) - 1023;
}

/* The end of the run of nodes from i on that lie in one component. */
static inline int32_t end_of_run(const Graph *graph, int32_t i) {
  int32_t limit = graph->size - i > WIDE_RUN ? i + WIDE_RUN : graph->size;
  int32_t end = i + 1;
  if (graph->one_component) {
    return limit;
  }
  while (end < limit && graph->component[end] == graph->component[i]) {
    end++;
  }
  return end;
}

/* Knuth's two-sum. */
static inline void accumulate(CompensatedSum *total, double term) {
  double sum = total->sum + term;
  double taken = sum - total->sum;
  if (isfinite(sum)) {
    total->dropped += (total->sum - (sum - taken)) + (term - taken);
  }
  total->sum = sum;
}

static inline int none_of_eight(const uint8_t *flags) {
  uint64_t word;
  memcpy(&word, flags, 8);
  return !word;
}

/* A node's share of the sum of |flux| over all edges: the part of each difference that lies
   between its own potential and zero. */
static inline double flux_share(const Graph *graph, const double *potential, int32_t i) {
  double sum = 0;
  double at_node = potential[i];
  double low = smaller(at_node, 0);
  double high = larger(at_node, 0);
  if (at_node != 0) {
    FOR_EDGES (e, graph, i) {
      sum += graph->weights[e] * (at_node - clip(potential[graph->columns[e]], low, high));
    }
  }
  return fabs(sum);
}

/* A list of nodes is an order that the processor cannot foresee. So their rows are fetched this
   many nodes ahead, and where those start twice as many. */
#define AHEAD 6

static inline void fetch_row(const Graph *graph, const int32_t *nodes, int32_t left) {
  if (left > 2 * AHEAD) {
    __builtin_prefetch(graph->indptr + nodes[2 * AHEAD]);
  }
  if (left <= AHEAD) {
    return;
  }
  int32_t start = graph->indptr[nodes[AHEAD]];
  int32_t last = graph->indptr[nodes[AHEAD] + 1] - 1;
  __builtin_prefetch(graph->columns + start);
  __builtin_prefetch(graph->columns + last);
  __builtin_prefetch(graph->weights + start);
  __builtin_prefetch(graph->weights + (start + (last - start) / 2));
  __builtin_prefetch(graph->weights + last);
}

/* The user's scheme pushes our arrays out of the cache, and the processor does not look ahead
   across pages. So a pass in order asks for them this many bytes ahead, which decides only the
   speed. An address beyond the array is harmless. */
#define BYTES_AHEAD 4096

static inline void fetch_ahead(const void *place) {
  __builtin_prefetch((const void *)((uintptr_t)place + BYTES_AHEAD));
}

/* Run a statement in which `known` is the number of a cell's nodes. For the usual cells that is a
   constant, so that the loops FOR_NODES in INLINED functions are unrolled. */
#define WITH_KNOWN(width, known, statement)                                                        \
  do {                                                                                             \
    if ((width) == 3) {                                                                            \
      const int32_t known = 3;                                                                     \
      statement;                                                                                   \
    } else if ((width) == 4) {                                                                     \
      const int32_t known = 4;                                                                     \
      statement;                                                                                   \
    } else {                                                                                       \
      const int32_t known = (width);                                                               \
      statement;                                                                                   \
    }                                                                                              \
  } while (0)
#define INLINED static inline __attribute__((always_inline))
#define FOR_NODES(k, width) _Pragma("GCC unroll 4") for (int32_t k = 0; k < (width); k++)
