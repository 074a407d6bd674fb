/* The passes of noise.py, each over the owned nodes. */
#include "_solvers/sweep/noise.h"
#include "_graph/graph.h"
#include "_kernels/inline.h"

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
  double least = ldexp(largest, 2 - OCTAVES);
  for (int32_t first = 0; first < graph->size; first += RUN) {
    int32_t count = graph->size - first < RUN ? graph->size - first : RUN;
    const double *target = box->target + first;
    const double *lower = box->lower + bound_index(box, first);
    const double *upper = box->upper + bound_index(box, first);
    double violations[RUN];
    double worst = 0;
#pragma omp simd reduction(max : worst)
    for (int32_t i = 0; i < count; i++) {
      violations[i] = larger(lower[i] - target[i], target[i] - upper[i]);
      worst = larger(worst, violations[i]);
    }
    for (int32_t i = 0; worst > least && i < count; i++) {
      double fraction = smaller(scale * larger(violations[i], 0), 1);
      uint64_t bits;
      memcpy(&bits, &fraction, sizeof bits);
      int32_t octave = 1023 - (int32_t)(bits >> 52 & 0x7ff);
      if (octave < OCTAVES - 1) {
        counts[octave] += 1;
      }
    }
  }
}

/* For each component, raise a pair to the largest target and to minus the least. */
WIDE void extremes_by_component(const Graph *graph, const Box *box, double *extremes) {
  for (int32_t first = 0, end; first < graph->size; first = end) {
    double *pair = extremes + 2 * (int64_t)graph->component[first];
    double largest = pair[0];
    double minus_least = pair[1];
    end = end_of_run(graph, first);
#pragma omp simd reduction(max : largest, minus_least)
    for (int32_t i = first; i < end; i++) {
      largest = larger(largest, box->target[i]);
      minus_least = larger(minus_least, -box->target[i]);
    }
    pair[0] = largest;
    pair[1] = minus_least;
  }
}

/* A capacity on both sides, in a component with this range. One that is faint counts as none. */
static inline double two_sided(double room, double range, double faint) {
  return larger(smaller(room, range) - faint * range, 0);
}

/* Set the values that the passes and clipping give, and the distance 0 where they have changed. For
   each component, add up the mass that this has made, and the capacity on both sides. */
WIDE void clip_leftovers(const Graph *graph, const Box *box, const double *received,
                         const double *ranges, double faint, double *values, int32_t *distance,
                         double *sums) {
  for (int32_t first = 0, end; first < graph->size; first = end) {
    int32_t component = graph->component[first];
    const double *lower = box->lower + bound_index(box, first) - first;
    const double *upper = box->upper + bound_index(box, first) - first;
    const double *target = box->target;
    const double *mass = graph->mass;
    double range = ranges[component];
    double made = 0;
    double capacity = 0;
    end = end_of_run(graph, first);
#pragma omp simd reduction(+ : made, capacity)
    for (int32_t i = first; i < end; i++) {
      double present = target[i] + received[i] / larger(mass[i], DBL_MIN);
      double value = clip(present, lower[i], upper[i]);
      values[i] = value;
      made += mass[i] * (value - present);
      capacity += mass[i] * two_sided(smaller(value - lower[i], upper[i] - value), range, faint);
    }
#pragma omp simd
    for (int32_t i = first; i < end; i++) {
      distance[i] = (int32_t)(values[i] == target[i] ? (double)FAR_AWAY : 0.0);
    }
    sums[2 * component] += made;
    sums[2 * component + 1] += capacity;
  }
}

/* Give the distance `layer` to the nodes beside the layer before. Where that layer is much of the
   mesh, this is cheaper than a queue (Beamer, Asanovic and Patterson, 2012). */
void find_layer(const Graph *graph, int32_t layer, int32_t *distance) {
  for (int32_t i = 0; i < graph->size; i++) {
    if (distance[i] > layer) {
      int is_beside = 0;
      FOR_EDGES (e, graph, i) {
        if (distance[graph->columns[e]] < layer && graph->weights[e] > 0) {
          is_beside = 1;
          break;
        }
      }
      distance[i] = is_beside ? layer : distance[i];
    }
  }
}

/* Lower the distances up to `to`, from the nodes at the distance `from` and from the ghosts. The
   queue is a ring with one spare entry. Return whether a ghost has lowered one. */
int32_t spread_distances(const Graph *graph, int32_t from, int32_t to, const int32_t *border,
                         int32_t border_size, int32_t *distance, int32_t *queue, uint8_t *queued) {
  int32_t size = graph->size;
  int32_t head = 0;
  int32_t tail = 0;
  int32_t was_lowered = 0;
  for (int32_t i = 0; from >= 0 && i < size; i++) {
    queue[tail] = i;
    tail += queued[i] = distance[i] == from;
  }
  for (int32_t place = 0; place < border_size; place++) {
    int32_t i = border[place];
    FOR_EDGES (e, graph, i) {
      int32_t next = distance[graph->columns[e]] + 1;
      if (graph->columns[e] >= size && next < distance[i] && next <= to && graph->weights[e] > 0) {
        distance[i] = next;
        was_lowered = 1;
        queue[tail] = i;
        tail += !queued[i];
        queued[i] = 1;
      }
    }
  }
  while (head != tail) {
    int32_t i = queue[head];
    int32_t next = distance[i] + 1;
    head = head == size ? 0 : head + 1;
    queued[i] = 0;
    if (next > to) {
      continue;
    }
    FOR_EDGES (e, graph, i) {
      int32_t j = graph->columns[e];
      if (distance[j] > next && j < size && graph->weights[e] > 0) {
        distance[j] = next;
        if (!queued[j]) {
          queued[j] = 1;
          queue[tail] = j;
          tail = tail == size ? 0 : tail + 1;
        }
      }
    }
  }
  return was_lowered;
}

/* Set the capacity of each node within its component's reach, and add up that and the capacity of
   all nodes. A component's side is the bound to which its capacity is measured, or 0 for both. */
WIDE void weigh_capacities(const Graph *graph, const Box *box, const double *values,
                           const double *ranges, double faint, const int32_t *sides,
                           const int32_t *distance, const int32_t *reaches, double *weights,
                           double *sums) {
  for (int32_t first = 0, end; first < graph->size; first = end) {
    int32_t component = graph->component[first];
    const double *lower = box->lower + bound_index(box, first) - first;
    const double *upper = box->upper + bound_index(box, first) - first;
    double range = ranges[component];
    int is_one_sided = sides[component] != 0;
    double ignores_lower = sides[component] == UPPER ? INFINITY : 0;
    double ignores_upper = sides[component] == LOWER ? INFINITY : 0;
    int32_t reach = reaches[component];
    double within_reach = 0;
    double all = 0;
    end = end_of_run(graph, first);
#pragma omp simd reduction(+ : within_reach, all)
    for (int32_t i = first; i < end; i++) {
      double room =
          smaller(values[i] - lower[i] + ignores_lower, upper[i] - values[i] + ignores_upper);
      double capacity = graph->mass[i] * (is_one_sided ? (room < INFINITY ? room : range)
                                                       : two_sided(room, range, faint));
      weights[i] = distance[i] <= reach ? capacity : 0;
      within_reach += weights[i];
      all += capacity;
    }
    sums[2 * component] += within_reach;
    sums[2 * component + 1] += all;
  }
}

/* Give each node its component's fraction of its weight, and let those that get some join the band.
 */
void share_out(const Graph *graph, const double *weights, const double *fractions, double *received,
               uint8_t *in_band) {
  for (int32_t i = 0; i < graph->size; i++) {
    double share = fractions[graph->component[i]] * weights[i];
    received[i] += share;
    in_band[i] |= share != 0;
  }
}
