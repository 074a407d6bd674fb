/* The passes around a solve: the capacity of each component before it, and after it the mass repair
   over the nodes that it visited. Signs are noise there, so nothing branches on one. */
#include "_correction/mass_repair.h"
#include "_graph/graph.h"
#include "_kernels/inline.h"

/* Room below this fraction of the violating mass is lost in the round-off of its own sum. */
#define LEAST_ROOM (8 * DBL_EPSILON)
#define MEMBERS(type) ((int64_t)(sizeof(type) / sizeof(double)))

/* Add each member of a struct of doubles to its compensated sum. */
static inline void accumulate_all(CompensatedSum *sums, const void *terms, int64_t count) {
  for (int64_t k = 0; k < count; k++) accumulate(sums + k, ((const double *)terms)[k]);
}

WIDE void measure_capacities(const Graph *g, const Box *box, ComponentSums *sums) {
  for (int32_t first = 0, end; first < g->size; first = end) {
    int32_t at = bound_index(box, first);
    const double *mass = g->mass + first, *target = box->target + first;
    const double *lower = box->lower + at, *upper = box->upper + at;
    double above = 0, below = 0, size = 0, violating = 0, clipped = 0, violators = 0;
    end = end_of_run(g, first);
#pragma omp simd reduction(+ : above, below, size, violating, clipped, violators)
    for (int32_t i = 0; i < end - first; i++) {
      double m = mass[i], t = target[i], over = m * (t - lower[i]), under = m * (upper[i] - t);
      double change = clip(t, lower[i], upper[i]) - t;
      /* No mass has no room, even within infinite bounds. */
      above += m > 0 ? over : 0;
      below += m > 0 ? under : 0;
      size += m * fabs(t);
      violating += m * fabs(change);
      clipped += m * change;
      violators += change != 0 ? 1.0 : 0.0;
    }
    Capacity run = {above, below, size, violating, clipped, violators};
    accumulate_all(sums->work + MEMBERS(Capacity) * g->component[first], &run, MEMBERS(Capacity));
  }
  take_totals(MEMBERS(Capacity) * sums->count, sums->work, (double *)sums->capacity);
}

void classify_components(ComponentSums *sums, Findings *found) {
  *found = (Findings){0, 0};
  for (int32_t k = 0; k < sums->count; k++) {
    const Capacity *own = sums->capacity + k;
    sums->has_capacity[k] = smaller(own->above, own->below) > LEAST_ROOM * own->violating;
    sums->to_solve[k] = own->violating > 0 && sums->has_capacity[k];
    if (sums->to_solve[k]) found->has_capacity = 1;
    else if (own->violating > 0) found->is_saturated = 1;
  }
}

/* A free node can give or take as much again as its own correction. */
static inline double spare(double value, double target, double lo, double hi) {
  return only_if(smaller(value - lo, hi - value) > 0, fabs(value - target));
}

/* The residual of the listed nodes. If all nodes are clipped, it is counted from the clipped target,
   whose own gain the capacity has: that saves a pass over the mesh. */
void sum_mass_residual(const Graph *g, const Box *box, const Changes *c, ComponentSums *sums) {
  for (int32_t k = 0; k < c->count;) {
    int32_t component = g->component[c->nodes[k]], end = c->count - k > RUN ? k + RUN : c->count;
    MassResidual run = {0, 0, 0};
    for (; k < end && (g->one_component || g->component[c->nodes[k]] == component); k++) {
      int32_t i = c->nodes[k], at = bound_index(box, i);
      double m = g->mass[i], value = c->values[k], t = box->target[i];
      double lo = box->lower[at], hi = box->upper[at], most = spare(value, t, lo, hi);
      run.gained += m * (value - (c->clips ? clip(t, lo, hi) : t));
      run.can_give += m * smaller(most, value - lo);
      run.can_take += m * smaller(most, hi - value);
    }
    accumulate_all(sums->work + MEMBERS(MassResidual) * component, &run, MEMBERS(MassResidual));
  }
  take_totals(MEMBERS(MassResidual) * sums->count, sums->work, (double *)sums->residual);
}

/* Turn each component's `gained` into the fraction of what its free nodes can return that they must,
   and start the summary with what clipping does. */
static void share_residual(const Changes *c, ComponentSums *sums, double negligible,
                           Summary *summary, CompensatedSum *gained) {
  for (int32_t k = 0; k < sums->count; k++) {
    const Capacity *capacity = sums->capacity + k;
    MassResidual *own = sums->residual + k;
    int clipped = c->clips && sums->to_solve[k];
    double mass = own->gained + (clipped ? capacity->clipped : 0);
    double held = mass > 0 ? own->can_give : own->can_take;
    summary->fell_short |= fabs(mass) - held > negligible * capacity->size;
    own->gained = mass == 0 ? 0 : mass / larger(held, fabs(mass));
    if (k < sums->first_counted) continue;
    summary->size += capacity->size;
    if (!clipped) continue;
    accumulate(gained, capacity->clipped);
    summary->moved += capacity->violating, summary->changed += (int64_t)capacity->violators;
  }
}

/* Return the tallied residual, unless `sums` is null, and sum up the changes in the same pass. */
void finish_changes(const Graph *g, const Box *box, const Changes *c, ComponentSums *sums,
                    double negligible, Summary *summary) {
  CompensatedSum gained = {0, 0};
  *summary = (Summary){0, 0, 0, sums ? 0 : summary->size, 0, 0};
  if (sums) share_residual(c, sums, negligible, summary, &gained);
  double moved = 0, largest = 0;
  int64_t changed = 0;
  for (int32_t k = 0; k < c->count;) {
    double sum = 0;
    for (int32_t end = c->count - k > RUN ? k + RUN : c->count; k < end; k++) {
      int32_t i = c->nodes[k], at = bound_index(box, i);
      double value = c->values[k], t = box->target[i], lo = box->lower[at], hi = box->upper[at];
      if (sums) {
        double part = sums->residual[g->one_component ? 0 : g->component[i]].gained;
        double most = smaller(spare(value, t, lo, hi), part > 0 ? value - lo : hi - value);
        c->values[k] = value = clip(value - part * most, lo, hi);
      }
      double counted = c->clips ? clip(t, lo, hi) : t;
      sum += g->mass[i] * (value - counted);
      moved += g->mass[i] * (fabs(value - t) - fabs(counted - t));
      changed += (value != t) - (counted != t);
      largest = larger(largest, fabs(value - t));
    }
    accumulate(&gained, sum);
  }
  summary->gained = gained.sum + gained.dropped;
  summary->moved += moved, summary->changed += changed, summary->largest = largest;
}

/* Make the changes in place. A value that stays keeps its bits, the sign of a zero too. */
WIDE void write_changes(int32_t size, const Box *box, const Changes *c, double *target) {
  for (int32_t first = 0; c->clips && first < size; first += LONG_RUN) {
    int32_t count = size - first < LONG_RUN ? size - first : LONG_RUN, at = bound_index(box, first);
    const double *lower = box->lower + at, *upper = box->upper + at;
    double *values = target + first;
#pragma omp simd
    for (int32_t i = 0; i < count; i++) values[i] = smaller(upper[i], larger(lower[i], values[i]));
  }
  for (int32_t k = 0; k < c->count; k++) target[c->nodes[k]] = c->values[k];
}
