/* The passes of noise.py, each over the owned nodes. */
#include "_solvers/sweep/noise.h"
#include "_graph/graph.h"
#include "_kernels/inline.h"

/* The violations are counted in so many histograms side by side. */
#define TALLIES 4

/* Return the number of violations above a floor. */
WIDE int32_t count_above(const Graph *graph, const Box *box, double floor) {
  double count = 0;
  for (int32_t first = 0; first < graph->size; first += WIDE_RUN) {
    int32_t end = graph->size - first < WIDE_RUN ? graph->size : first + WIDE_RUN;
    const double *lower = box->lower + bound_index(box, first) - first;
    const double *upper = box->upper + bound_index(box, first) - first;
    const double *target = box->target;
#pragma omp simd reduction(+ : count)
    for (int32_t i = first; i < end; i++) {
      count += larger(lower[i] - target[i], target[i] - upper[i]) > floor ? 1.0 : 0.0;
    }
  }
  return (int32_t)count;
}

/* Count the violations by octave. Those beyond the last but one are left out. */
WIDE void count_violations(const Graph *graph, const Box *box, double largest, double *counts) {
  double scale = 1 / larger(largest, DBL_MIN);
  double least = ldexp(1.5, 1 - OCTAVES);
  /* Neighbours are often in one octave. With one tally, each would wait for the one before. */
  int32_t tallies[TALLIES][OCTAVES] = {{0}};
  for (int32_t first = 0; first < graph->size; first += RUN) {
    int32_t count = graph->size - first < RUN ? graph->size - first : RUN;
    const double *target = box->target + first;
    const double *lower = box->lower + bound_index(box, first);
    const double *upper = box->upper + bound_index(box, first);
    double fractions[RUN];
    double worst = 0;
#pragma omp simd reduction(max : worst)
    for (int32_t i = 0; i < count; i++) {
      double violation = larger(lower[i] - target[i], target[i] - upper[i]);
      fractions[i] = clip(scale * violation, least, 1);
      worst = larger(worst, fractions[i]);
    }
    if (worst > least) {
      for (int32_t i = 0; i < count; i++) {
        tallies[(uint32_t)i % TALLIES][-binary_exponent(fractions[i])]++;
      }
    }
  }
  for (int32_t octave = 0; octave < OCTAVES - 1; octave++) {
    for (int32_t k = 0; k < TALLIES; k++) {
      counts[octave] += tallies[k][octave];
    }
  }
}

/* For each component, raise a pair to the largest target and to minus the least. */
WIDE void extremes_by_component(const Graph *graph, const Box *box, double *extremes) {
  for (int32_t first = 0, end; first < graph->size; first = end) {
    double *pair = extremes + 2 * (int64_t)graph->component[first];
    double largest = pair[0];
    double minus_least = pair[1];
    const double *target = box->target;
    end = end_of_run(graph, first);
#pragma omp simd reduction(max : largest, minus_least)
    for (int32_t i = first; i < end; i++) {
      largest = larger(target[i], largest);
      minus_least = larger(-target[i], minus_least);
    }
    pair[0] = largest;
    pair[1] = minus_least;
  }
}
