/* The passes around a solve: the capacity of each component before it, and after it the mass repair
   over the nodes that it visited. Signs vary at random there, so nothing branches on one. */
#include "_correction/mass_repair.h"
#include "_graph/graph.h"
#include "_kernels/inline.h"

/* Capacity below this fraction of the violating mass is lost in the round-off of its own sum. */
#define LEAST_CAPACITY (8 * DBL_EPSILON)
#define MEMBERS(type) ((int64_t)(sizeof(type) / sizeof(double)))
#define FOR_COMPONENTS(component)                                                                  \
  for (Component *component = sums->components; component < sums->components + sums->count;        \
       component++)

/* Add each member of a struct of doubles to its compensated sum. */
static inline void accumulate_all(CompensatedSum *sums, const void *terms, int64_t count) {
  for (int64_t k = 0; k < count; k++) {
    accumulate(sums + k, ((const double *)terms)[k]);
  }
}

WIDE void measure_capacities(const Graph *graph, const Box *box, ComponentSums *sums) {
  for (int32_t first = 0, end; first < graph->size; first = end) {
    int32_t at = bound_index(box, first);
    const double *mass = graph->mass + first;
    const double *target = box->target + first;
    const double *lower = box->lower + at;
    const double *upper = box->upper + at;
    double above = 0;
    double below = 0;
    double size = 0;
    double violating = 0;
    double clipped = 0;
    double violators = 0;
    end = end_of_run(graph, first);
#pragma omp simd reduction(+ : above, below, size, violating, clipped, violators)
    for (int32_t i = 0; i < end - first; i++) {
      double m = mass[i];
      double original = target[i];
      double over = m * (original - lower[i]);
      double under = m * (upper[i] - original);
      double change = clip(original, lower[i], upper[i]) - original;
      /* No mass has no capacity, even within infinite bounds. */
      above += m > 0 ? over : 0;
      below += m > 0 ? under : 0;
      size += m * fabs(original);
      violating += m * fabs(change);
      clipped += m * change;
      violators += change != 0 ? 1.0 : 0.0;
    }
    Capacity run = {above, below, size, violating, clipped, violators};
    accumulate_all(sums->components[graph->component[first]].work, &run, MEMBERS(Capacity));
  }
  FOR_COMPONENTS (component) {
    take_totals(MEMBERS(Capacity), component->work, (double *)&component->capacity);
  }
}

void classify_components(ComponentSums *sums) {
  sums->findings = (Findings){0, 0};
  FOR_COMPONENTS (component) {
    const Capacity *entry = &component->capacity;
    component->has_capacity =
        smaller(entry->above, entry->below) > LEAST_CAPACITY * entry->violating;
    component->to_solve = entry->violating > 0 && component->has_capacity;
    if (component->to_solve) {
      sums->findings.has_capacity = 1;
    } else if (entry->violating > 0) {
      sums->findings.is_saturated = 1;
    }
  }
}

/* A free node can give or take as much again as its own correction. */
static inline double spare(double value, double target, double lo, double hi) {
  return only_if(smaller(value - lo, hi - value) > 0, fabs(value - target));
}

/* The residual of the listed nodes. If all nodes are clipped, it is counted from the clipped
   target, whose own gain the capacity has: that saves a pass over the mesh. */
void sum_mass_residual(const Graph *graph, const Box *box, const Changes *changes,
                       ComponentSums *sums) {
  for (int32_t k = 0; k < changes->count;) {
    int32_t component = graph->component[changes->nodes[k]];
    int32_t end = changes->count - k > RUN ? k + RUN : changes->count;
    MassResidual run = {0, 0, 0};
    for (; k < end && (graph->one_component || graph->component[changes->nodes[k]] == component);
         k++) {
      int32_t i = changes->nodes[k];
      int32_t at = bound_index(box, i);
      double m = graph->mass[i];
      double value = changes->values[k];
      double original = box->target[i];
      double lo = box->lower[at];
      double hi = box->upper[at];
      double most = spare(value, original, lo, hi);
      run.gained += m * (value - (changes->clips ? clip(original, lo, hi) : original));
      run.can_give += m * smaller(most, value - lo);
      run.can_take += m * smaller(most, hi - value);
    }
    accumulate_all(sums->components[component].work, &run, MEMBERS(MassResidual));
  }
  FOR_COMPONENTS (component) {
    take_totals(MEMBERS(MassResidual), component->work, (double *)&component->residual);
  }
}

/* Turn each component's `gained` into the fraction of what its free nodes can return that they
   must, and start the summary with what clipping does. */
static void share_residual(const Changes *changes, ComponentSums *sums, double negligible,
                           Summary *summary, CompensatedSum *gained) {
  for (int32_t k = 0; k < sums->count; k++) {
    const Capacity *capacity = &sums->components[k].capacity;
    MassResidual *entry = &sums->components[k].residual;
    int clipped = changes->clips && sums->components[k].to_solve;
    double mass = entry->gained + (clipped ? capacity->clipped : 0);
    double held = mass > 0 ? entry->can_give : entry->can_take;
    summary->fell_short |= fabs(mass) - held > negligible * capacity->size;
    entry->gained = mass == 0 ? 0 : mass / larger(held, fabs(mass));
    if (k < sums->first_counted) {
      continue;
    }
    summary->size += capacity->size;
    if (!clipped) {
      continue;
    }
    accumulate(gained, capacity->clipped);
    summary->moved += capacity->violating;
    summary->changed += (int64_t)capacity->violators;
  }
}

/* Sum up the change of each of some fields, whose values may have changed anywhere. */
WIDE void tally_differences(const Graph *graph, int32_t fields, const double *before,
                            const double *after, Summary *summaries) {
  const double *mass = graph->mass;
  int32_t count = graph->size;
  for (int32_t field = 0; field < fields; field++, before += count, after += count) {
    CompensatedSum gained = {0, 0};
    double moved = 0;
    double largest = 0;
    double changed = 0;
    for (int32_t first = 0, end; first < count; first = end) {
      double sum = 0;
      end = count - first > WIDE_RUN ? first + WIDE_RUN : count;
#pragma omp simd reduction(+ : sum, moved, changed) reduction(max : largest)
      for (int32_t i = first; i < end; i++) {
        double change = after[i] - before[i];
        sum += mass[i] * change;
        moved += mass[i] * fabs(change);
        changed += change != 0 ? 1.0 : 0.0;
        largest = larger(fabs(change), largest);
      }
      accumulate(&gained, sum);
    }
    summaries[field] = (Summary){.gained = gained.sum + gained.dropped,
                                 .moved = moved,
                                 .largest = largest,
                                 .changed = (int64_t)changed};
  }
}

/* Return the tallied residual, unless `sums` is null, and sum up the changes in the same pass. */
void finish_changes(const Graph *graph, const Box *box, const Changes *changes, ComponentSums *sums,
                    double negligible, Summary *summary) {
  CompensatedSum gained = {0, 0};
  double size = sums ? 0 : summary->size;
  if (changes->is_everywhere && !sums) {
    tally_differences(graph, 1, box->target, changes->values, summary);
    summary->size = size;
    return;
  }
  *summary = (Summary){.size = size};
  if (sums) {
    share_residual(changes, sums, negligible, summary, &gained);
  }
  double moved = 0;
  double largest = 0;
  int64_t changed = 0;
  for (int32_t k = 0; k < changes->count;) {
    double sum = 0;
    for (int32_t end = changes->count - k > RUN ? k + RUN : changes->count; k < end; k++) {
      int32_t i = changes->nodes[k];
      int32_t at = bound_index(box, i);
      double value = changes->values[k];
      double original = box->target[i];
      double lo = box->lower[at];
      double hi = box->upper[at];
      if (sums) {
        int32_t component = graph->one_component ? 0 : graph->component[i];
        double part = sums->components[component].residual.gained;
        double most = smaller(spare(value, original, lo, hi), part > 0 ? value - lo : hi - value);
        changes->values[k] = value = clip(value - part * most, lo, hi);
      }
      double counted = changes->clips ? clip(original, lo, hi) : original;
      sum += graph->mass[i] * (value - counted);
      moved += graph->mass[i] * (fabs(value - original) - fabs(counted - original));
      changed += (value != original) - (counted != original);
      largest = larger(largest, fabs(value - original));
    }
    accumulate(&gained, sum);
  }
  summary->gained = gained.sum + gained.dropped;
  summary->moved += moved;
  summary->changed += changed;
  summary->largest = largest;
}

/* Make the changes in place. A value that stays keeps its bits, the sign of a zero too. */
WIDE void write_changes(int32_t size, const Box *box, const Changes *changes, double *target) {
  if (changes->is_everywhere) {
    memmove(target, changes->values, size * sizeof(double));
    return;
  }
  for (int32_t first = 0; changes->clips && first < size; first += LONG_RUN) {
    int32_t count = size - first < LONG_RUN ? size - first : LONG_RUN;
    int32_t at = bound_index(box, first);
    const double *lower = box->lower + at;
    const double *upper = box->upper + at;
    double *values = target + first;
#pragma omp simd
    for (int32_t i = 0; i < count; i++) {
      values[i] = smaller(upper[i], larger(lower[i], values[i]));
    }
  }
  for (int32_t k = 0; k < changes->count; k++) {
    target[changes->nodes[k]] = changes->values[k];
  }
}

/* Set how far `write_changes` would move each value of the target. */
WIDE void find_shifts(int32_t size, const Box *box, const Changes *changes, const double *target,
                      double *shifts) {
  memcpy(shifts, target, size * sizeof(double));
  write_changes(size, box, changes, shifts);
#pragma omp simd
  for (int32_t i = 0; i < size; i++) {
    shifts[i] -= target[i];
  }
}

/* Add what `write_changes` would do to the target to `sums`, and its size to `sums_of_sizes`. */
WIDE void add_changes(int32_t size, const Box *box, const Changes *changes, const double *target,
                      double weight, double *sums, double *sums_of_sizes) {
  if (changes->is_everywhere) {
    add_differences(size, target, changes->values, weight, sums, sums_of_sizes);
    return;
  }
  for (int32_t first = 0; changes->clips && first < size; first += WIDE_RUN) {
    int32_t end = size - first < WIDE_RUN ? size : first + WIDE_RUN;
    const double *lower = box->lower + bound_index(box, first) - first;
    const double *upper = box->upper + bound_index(box, first) - first;
    int64_t violators = 0;
#pragma omp simd reduction(| : violators)
    for (int32_t i = first; i < end; i++) {
      violators |= (target[i] < lower[i]) | (target[i] > upper[i]);
    }
    if (!violators) {
      continue;
    }
#pragma omp simd
    for (int32_t i = first; i < end; i++) {
      double change = weight * (smaller(upper[i], larger(lower[i], target[i])) - target[i]);
      sums[i] += change;
      sums_of_sizes[i] += fabs(change);
    }
  }
  for (int32_t k = 0; k < changes->count; k++) {
    int32_t i = changes->nodes[k];
    int32_t at = bound_index(box, i);
    double counted = changes->clips ? clip(target[i], box->lower[at], box->upper[at]) : target[i];
    sums[i] += weight * (changes->values[k] - counted);
    double size = fabs(changes->values[k] - target[i]) - fabs(counted - target[i]);
    sums_of_sizes[i] += fabs(weight) * size;
  }
}

/* The same for values that have changed anywhere. */
WIDE void add_differences(int64_t size, const double *before, const double *after, double weight,
                          double *sums, double *sums_of_sizes) {
#pragma omp simd
  for (int64_t i = 0; i < size; i++) {
    double change = weight * (after[i] - before[i]);
    sums[i] += change;
    sums_of_sizes[i] += fabs(change);
  }
}
