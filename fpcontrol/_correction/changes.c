/* Passes over the nodes that a solver visited. Signs are noise there, so nothing branches on one. */
#include "_correction/changes.h"
#include "_kernels/inline.h"

/* A free node can give or take as much again as its own correction. */
static inline double spare(double value, double target, double lo, double hi) {
  return smaller(value - lo, hi - value) > 0 ? fabs(value - target) : 0;
}

/* Per piece: the mass gained, and what the free nodes could give and take. */
void tally_leftover(const Graph *g, const Box *box, const Changes *c, int32_t count, Total *out) {
  for (int32_t k = 0; k < count;) {
    int32_t piece = g->piece[c->nodes[k]], end = count - k > RUN ? k + RUN : count;
    double gained = 0, give = 0, take = 0;
    for (; k < end && g->piece[c->nodes[k]] == piece; k++) {
      int32_t i = c->nodes[k];
      double m = g->mass[i], value = c->values[k], lo = box->lower[i], hi = box->upper[i];
      double most = spare(value, box->target[i], lo, hi);
      gained += m * (value - box->target[i]);
      give += m * smaller(most, value - lo);
      take += m * smaller(most, hi - value);
    }
    Total *sums = out + 3 * (int64_t)piece;
    accumulate(sums, gained);
    accumulate(sums + 1, give);
    accumulate(sums + 2, take);
  }
}

/* Each free node gives its piece's share of what it could; a negative share is taken. */
void return_leftover(const Graph *g, const Box *box, Changes *c, int32_t count,
                     const double *share) {
  for (int32_t k = 0; k < count; k++) {
    int32_t i = c->nodes[k];
    double value = c->values[k], lo = box->lower[i], hi = box->upper[i], part = share[g->piece[i]];
    double most = smaller(spare(value, box->target[i], lo, hi), part > 0 ? value - lo : hi - value);
    c->values[k] = clip(value - part * most, lo, hi);
  }
}

/* Drop the nodes that keep their values, and return how many stay.
   out = {mass gained, sum of m |change|, largest change} */
int32_t keep_changes(const Graph *g, const Box *box, Changes *c, int32_t count, double *out) {
  Total gained = {0, 0};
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
