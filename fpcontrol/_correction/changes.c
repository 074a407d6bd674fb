/* Passes over the nodes that a solver visited. Signs are noise there, so nothing branches on one. */
#include "_correction/changes.h"
#include "_graph/graph.h"
#include "_kernels/inline.h"

/* Room below this share of the violating mass is lost in the round-off of its own sum. */
#define LEAST_ROOM (8 * DBL_EPSILON)

void enter_room(const Graph *g, const Box *box, ComponentSums *l) {
  component_room(g, box, l->totals);
  take_totals(4 * (int64_t)l->components, l->totals, l->room);
}

/* found = {some violated component has room, some has none} */
void classify_components(ComponentSums *l, double *found) {
  found[0] = found[1] = 0;
  for (int32_t k = 0; k < l->components; k++) {
    const double *row = l->room + 4 * (int64_t)k;
    l->has_room[k] = smaller(row[0], row[1]) > LEAST_ROOM * row[3];
    l->to_solve[k] = row[3] > 0 && l->has_room[k];
    if (row[3] > 0) found[l->has_room[k] ? 0 : 1] = 1;
  }
}

void place_changes(const Changes *c, int32_t count, double *values) {
  for (int32_t k = 0; k < count; k++) values[c->nodes[k]] = c->values[k];
}

/* Clip all values, and add the mass gained to what tally_leftover found.
   out = {mass gained, sum of m |change|, values changed} */
WIDE static void clip_rest(const Graph *g, const Box *box, double *values, CompensatedSum *tally, double *out) {
  const double *mass = g->mass, *lower = box->lower, *upper = box->upper;
  double gained = 0, moved = 0, count = 0;
  for (int32_t first = 0, end; first < g->size; first = end) {
    double sum = 0;
    end = end_of_run(g, first);
#pragma omp simd reduction(+ : sum, moved, count)
    for (int32_t i = first; i < end; i++) {
      double value = clip(values[i], lower[i], upper[i]), change = value - values[i];
      values[i] = value;
      sum += mass[i] * change;
      moved += mass[i] * fabs(change);
      count += change != 0 ? 1.0 : 0.0;
    }
    accumulate(tally + 3 * (int64_t)g->component[first], sum);
    gained += sum;
  }
  out[0] = gained, out[1] = moved, out[2] = count;
}

/* A free node can give or take as much again as its own correction. */
static inline double spare(double value, double target, double lo, double hi) {
  return only_if(smaller(value - lo, hi - value) > 0, fabs(value - target));
}

/* Per component: the mass gained, and what the free nodes could give and take. Unless `all` is
   null, it gets the values of all nodes, those not listed clipped, and `found` what that did. */
void tally_leftover(const Graph *g, const Box *box, const Changes *c, int32_t count, ComponentSums *l,
                    double *all, double *found) {
  for (int32_t k = 0; k < count;) {
    int32_t component = g->component[c->nodes[k]], end = count - k > RUN ? k + RUN : count;
    double gained = 0, give = 0, take = 0;
    for (; k < end && g->component[c->nodes[k]] == component; k++) {
      int32_t i = c->nodes[k];
      double m = g->mass[i], value = c->values[k], lo = box->lower[i], hi = box->upper[i];
      double most = spare(value, box->target[i], lo, hi);
      gained += m * (value - box->target[i]);
      give += m * smaller(most, value - lo);
      take += m * smaller(most, hi - value);
    }
    CompensatedSum *sums = l->totals + 3 * (int64_t)component;
    accumulate(sums, gained);
    accumulate(sums + 1, give);
    accumulate(sums + 2, take);
  }
  if (all) {
    memcpy(all, box->target, g->size * sizeof(double));
    place_changes(c, count, all);
    clip_rest(g, box, all, l->totals, found);
  }
  take_totals(3 * (int64_t)l->components, l->totals, l->tally);
}

/* Each free node gives or takes the same share of what it could; the tally's first column becomes
   that share. Returns whether some component's free nodes fell short. */
int32_t return_leftover(const Graph *g, const Box *box, Changes *c, int32_t count, ComponentSums *l,
                        double negligible) {
  double *tally = l->tally;
  int32_t fell_short = 0;
  for (int32_t component = 0; component < l->components; component++) {
    double *row = tally + 3 * (int64_t)component, held = row[0] > 0 ? row[1] : row[2];
    fell_short |= fabs(row[0]) - held > negligible * l->room[4 * (int64_t)component + 2];
    row[0] = row[0] == 0 ? 0 : row[0] / larger(held, fabs(row[0]));
  }
  for (int32_t k = 0; k < count; k++) {
    int32_t i = c->nodes[k];
    double value = c->values[k], lo = box->lower[i], hi = box->upper[i];
    double part = tally[3 * (int64_t)g->component[i]];
    double most = smaller(spare(value, box->target[i], lo, hi), part > 0 ? value - lo : hi - value);
    c->values[k] = clip(value - part * most, lo, hi);
  }
  return fell_short;
}

/* Drop the nodes that keep their values, and return how many stay.
   out = {mass gained, sum of m |change|, largest change} */
int32_t keep_changes(const Graph *g, const Box *box, Changes *c, int32_t count, double *out) {
  CompensatedSum gained = {0, 0};
  double moved = 0, largest = 0;
  int32_t kept = 0;
  for (int32_t k = 0; k < count;) {
    double sum = 0;
    for (int32_t end = count - k > RUN ? k + RUN : count; k < end; k++) {
      int32_t i = c->nodes[k];
      double value = c->values[k], change = value - box->target[i];
      c->nodes[kept] = i;
      c->values[kept] = value;
      kept += change != 0;
      sum += g->mass[i] * change;
      moved += g->mass[i] * fabs(change);
      largest = larger(largest, fabs(change));
    }
    accumulate(&gained, sum);
  }
  out[0] = gained.sum + gained.dropped, out[1] = moved, out[2] = largest;
  return kept;
}
