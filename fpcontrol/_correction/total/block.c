/* Passes over several fields that sum to zero. */
#include "_correction/total/block.h"
#include "_kernels/inline.h"

#define AT(rows, k, i) (rows)[(int64_t)(k) * s->size + (i)]
#define STAGES 3
/* A transfer ends a field's residual, or uses up a link between two fields: it is an augmenting path of
   a maximum flow among the fields. A few for each field suffice, and the limit only ends a stage. */
#define ROUNDS_PER_FIELD 8
/* Transfers often tie exactly. A later one must be so much wider to win, or round-off would decide. */
#define TIE 1.0137
/* A value may move by at most so many times its distance from a bound. Without this limit, one that
   round-off has lifted off its bound would transfer as freely as any other. */
#define STEEPEST_LEEWAY 100.0

/* Minus the sum of the other rows. Nothing is subtracted, so infinite bounds need no care. */
WIDE static void sum_of_others(const BlockBox *s, const double *rows, double *out) {
  for (int32_t first = 0; first < s->size; first += WIDE_RUN) {
    int32_t count = s->size - first < WIDE_RUN ? s->size - first : WIDE_RUN;
    double before[WIDE_RUN] = {0}, after[WIDE_RUN] = {0};
    for (int32_t k = 0; k < s->fields; k++)
#pragma omp simd
      for (int32_t i = 0; i < count; i++) {
        AT(out, k, first + i) = before[i];
        before[i] -= AT(rows, k, first + i);
      }
    for (int32_t k = s->fields - 1; k >= 0; k--)
#pragma omp simd
      for (int32_t i = 0; i < count; i++) {
        AT(out, k, first + i) += after[i];
        after[i] -= AT(rows, k, first + i);
      }
  }
}

/* The range that a field's own bounds and those of the others leave it. */
WIDE void imply_bounds(const BlockBox *s, double *lower, double *upper) {
  sum_of_others(s, s->upper, lower);
  sum_of_others(s, s->lower, upper);
  const double *own_lower = s->lower, *own_upper = s->upper;
  int64_t count = (int64_t)s->fields * s->size;
#pragma omp simd
  for (int64_t e = 0; e < count; e++) {
    lower[e] = clip(lower[e], own_lower[e], own_upper[e]);
    upper[e] = clip(upper[e], lower[e], own_upper[e]);
  }
}

/* The upper bounds without those that the other fields' lower bounds imply. Many are implied
   exactly, so the margin must be well above the round-off, which differs with the ranks. */
WIDE void drop_implied(const BlockBox *s, double *upper) {
  sum_of_others(s, s->lower, upper);
  for (int32_t first = 0; first < s->size; first += WIDE_RUN) {
    int32_t count = s->size - first < WIDE_RUN ? s->size - first : WIDE_RUN;
    double margin[WIDE_RUN] = {0};
    for (int32_t k = 0; k < s->fields; k++)
#pragma omp simd
      for (int32_t i = 0; i < count; i++) {
        double size = fabs(AT(s->lower, k, first + i));
        margin[i] += size <= DBL_MAX ? 16 * sum_round_off(s->fields) * size : 0;
      }
    for (int32_t k = 0; k < s->fields; k++)
#pragma omp simd
      for (int32_t i = 0; i < count; i++) {
        double own = AT(s->upper, k, first + i);
        AT(upper, k, first + i) = AT(upper, k, first + i) <= own + margin[i] ? INFINITY : own;
      }
  }
}

/* Set the slack where it is unfixed, by component and field. Elsewhere it stays, and the unfixed fields make
   up the difference: in equal parts, which moves no mass, or by their sizes if it is a solver's error. */
void restore_zero_sum(const BlockBox *s, const Graph *g, const uint8_t *unfixed, double solver_error) {
  int32_t last = s->fields - 1;
  for (int32_t i = 0; i < s->size; i++) {
    const uint8_t *is_unfixed = unfixed + (int64_t)g->component[i] * s->fields;
    double sum = 0, size = 0, count = 0;
    for (int32_t k = 0; k < last; k++) {
      sum += AT(s->values, k, i);
      size += only_if(is_unfixed[k], fabs(AT(s->values, k, i)));
      count += is_unfixed[k];
    }
    if (is_unfixed[last]) AT(s->values, last, i) = -sum;
    double gap = -sum - AT(s->values, last, i);
    if (fabs(gap) <= sum_round_off(last) * size || g->mass[i] == 0) continue;
    int by_size = fabs(gap) <= solver_error * size;
    for (int32_t k = 0; k < last; k++)
      if (is_unfixed[k]) AT(s->values, k, i) += gap * (by_size ? fabs(AT(s->values, k, i)) / size : 1 / count);
  }
}

/* What field k offers to close a gap: first only if it lies between its bounds. */
static inline double offer(const BlockBox *s, int32_t k, int32_t i, double gap, double size, int turn) {
  double above = AT(s->values, k, i) - AT(s->lower, k, i), below = AT(s->upper, k, i) - AT(s->values, k, i);
  double ahead = gap > 0 ? below : above, behind = gap > 0 ? above : below;
  return smaller(ahead, turn ? fabs(gap) : smaller(behind, size));
}

/* Bring each node within all bounds, the slack's to round-off. If the values are `solved`, a slack
   that lies on a bound stays there, as a field does. */
void project_nodes(const BlockBox *s, int32_t solved) {
  int32_t last = s->fields - 1;
  for (int32_t i = 0; i < s->size; i++) {
    double slack = AT(s->values, last, i), lo = AT(s->lower, last, i), hi = AT(s->upper, last, i);
    if (solved && (slack == lo || slack == hi)) lo = hi = slack;
    for (int turn = 0; turn < 4; turn++) {
      double sum = 0, size = 0, offers = 0;
      for (int32_t k = 0; k < last; k++) {
        double value = AT(s->values, k, i) = clip(AT(s->values, k, i), AT(s->lower, k, i), AT(s->upper, k, i));
        sum += value, size += fabs(value);
      }
      AT(s->values, last, i) = clip(-sum, lo, hi);
      double gap = -sum - AT(s->values, last, i);
      if (fabs(gap) <= sum_round_off(last) * size / 2 || turn == 3) break;
      for (int32_t k = 0; k < last; k++) offers += offer(s, k, i, gap, size, turn);
      for (int32_t k = 0; k < last; k++)
        AT(s->values, k, i) += gap * (offer(s, k, i, gap, size, turn) / larger(offers, fabs(gap)));
    }
  }
}

static inline int8_t held_side(double value, double lower, double upper) {
  return value < lower ? 1 : value > upper ? -1 : lower == upper;
}

/* At each of these nodes, the Euclidean projection of the target: clip(target + shift), with the one
   shift that brings the sum within its bounds. The sum is piecewise linear in the shift, which
   therefore advances from kink to kink. `sides` has a row of `count` for each field and the slack. */
void project_massless(const BlockBox *s, int32_t count, const int32_t *nodes, const double *target,
                 int8_t *sides) {
  int32_t last = s->fields - 1;
  for (int32_t place = 0; place < count; place++) {
    int32_t i = nodes[place];
    double sum = 0, distance = 0;
    for (int32_t k = 0; k < last; k++) sum += clip(AT(target, k, i), AT(s->lower, k, i), AT(s->upper, k, i));
    sides[(int64_t)last * count + place] = held_side(-sum, AT(s->lower, last, i), AT(s->upper, last, i));
    double gap = -sum - clip(-sum, AT(s->lower, last, i), AT(s->upper, last, i));
    double sign = gap > 0 ? 1 : -1, rest = fabs(gap);
    while (rest > 0) {
      double moving = 0, kink = INFINITY;
      for (int32_t k = 0; k < last; k++) {
        double a = sign * (AT(s->lower, k, i) - AT(target, k, i)), b = sign * (AT(s->upper, k, i) - AT(target, k, i));
        double starts = smaller(a, b), stops = larger(a, b);
        moving += starts <= distance && distance < stops;
        if (stops > distance) kink = smaller(kink, starts > distance ? starts : stops);
      }
      if (moving > 0 && distance + rest / moving <= kink) distance += rest / moving, rest = 0;
      else if (isinf(kink)) rest = 0;
      else rest -= moving * (kink - distance), distance = kink;
    }
    for (int32_t k = 0; k < last; k++) {
      AT(s->values, k, i) = AT(target, k, i) + sign * distance;
      sides[(int64_t)k * count + place] = held_side(AT(s->values, k, i), AT(s->lower, k, i), AT(s->upper, k, i));
    }
    AT(s->values, last, i) = -sum - gap;
  }
}

/* By component and field, the mass that the values have over the target. */
WIDE void sum_gains(const Graph *g, const BlockBox *s, const double *target, CompensatedSum *gains) {
  for (int32_t first = 0, end; first < g->size; first = end) {
    end = end_of_run(g, first);
    for (int32_t k = 0; k < s->fields - 1; k++) {
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int32_t i = first; i < end; i++) sum += g->mass[i] * (AT(s->values, k, i) - AT(target, k, i));
      accumulate(gains + (int64_t)g->component[first] * s->fields + k, sum);
    }
  }
}

/* How far a value may fall (sign -1) or rise. In stage 0, only as far as it has moved, and only if
   it lies between its bounds. In stage 1 as far as the nearer bound is, which keeps a field that
   rests on a bound there and does not jump with round-off. In stage 2 up to the bound ahead. */
static inline double leeway(const Rebalancing *t, int32_t k, int32_t i, int32_t sign, int32_t stage) {
  const BlockBox *s = t->block;
  double value = AT(s->values, k, i), above = value - AT(s->lower, k, i), below = AT(s->upper, k, i) - value;
  double limit = stage == 0 && k < s->fields - 1 ? fabs(value - AT(t->target, k, i)) : t->largest_move;
  double nearer = smaller(above, below);
  double ahead = stage == 1 ? nearer : sign > 0 ? below : above;
  if (stage == 0) limit = smaller(limit, STEEPEST_LEEWAY * nearer);
  return only_if((stage == 2) | (nearer > 0), smaller(ahead, limit));
}

/* Keep the nodes at which two fields can transfer. */
static void choose_nodes(Rebalancing *t, const int32_t *nodes, int32_t count, int32_t stage) {
  int32_t kept = 0;
  for (int32_t place = 0; place < count; place++) {
    int32_t able = 0, i = t->chosen[kept] = nodes[place];
    for (int32_t k = 0; k < t->block->fields; k++) able += stage == 2 || leeway(t, k, i, 1, stage) > 0;
    kept += able > 1;
  }
  t->chosen_count = kept;
}

/* capacity[k][l]: the mass that field k can hand to field l without leaving a node. */
static void measure_capacity(Rebalancing *t, int32_t stage) {
  int32_t n = t->block->fields;
  double *rise = t->capacity + n * n;
  memset(t->capacity, 0, n * n * sizeof(double));
  for (int32_t place = 0; place < t->chosen_count; place++) {
    int32_t i = t->chosen[place];
    for (int32_t l = 0; l < n; l++) rise[l] = leeway(t, l, i, 1, stage);
    for (int32_t k = 0; k < n; k++) {
      double fall = leeway(t, k, i, -1, stage);
      for (int32_t l = 0; l < n; l++) t->capacity[k * n + l] += t->graph->mass[i] * smaller(fall, rise[l]);
    }
  }
}

/* The widest path from a field to one that can absorb its residual, which has this sign. A longer
   path must be twice as wide. Returns the width, and sets the first field on the way. */
static double widest_path(const Rebalancing *t, int32_t from, int32_t sign, const double *residual,
                          const double *tolerance, int32_t *next) {
  int32_t n = t->block->fields;
  double *width = t->capacity + n * n, *before = width + n;
  for (int32_t k = 0; k < n; k++)
    width[k] = k == from ? 0 : k == n - 1 ? INFINITY : larger(tolerance[k] / 2 - sign * residual[k], 0);
  for (int32_t hop = 1, wider = 1; hop < n && wider; hop++) {
    memcpy(before, width, n * sizeof(double));
    wider = 0;
    for (int32_t k = 0; k < n; k++)
      for (int32_t l = 0; l < n; l++) {
        double link = sign > 0 ? t->capacity[k * n + l] : t->capacity[l * n + k];
        double through = smaller(smaller(link, before[l]), fabs(residual[from]));
        if (l == k || l == from || !(through > (hop == 1 && k == from ? TIE : 2 * TIE) * width[k])) continue;
        width[k] = through, wider = 1;
        if (k == from) *next = l;
      }
  }
  return width[from];
}

/* Let the field with the worst residual that can transfer do so. Returns whether one did. */
static int32_t transfer_once(Rebalancing *t, int32_t stage, double *residual, const double *tolerance) {
  const BlockBox *s = t->block;
  int32_t n = s->fields, from = -1, to = 0;
  double amount = 0, gain = 0;
  for (int32_t k = 0, next = 0; k < n - 1; k++) {
    if (fabs(residual[k]) <= tolerance[k]) continue;
    double width = widest_path(t, k, residual[k] > 0 ? 1 : -1, residual, tolerance, &next);
    if (width > TIE * gain && width > 1e-3 * fabs(residual[k]))
      gain = width, amount = copysign(width, residual[k]), from = k, to = next;
  }
  if (from < 0) return 0;
  residual[from] -= amount, residual[to] += amount;
  int32_t giver = amount > 0 ? from : to, taker = amount > 0 ? to : from;
  double part = smaller(fabs(amount) / t->capacity[giver * n + taker], 1);
  for (int32_t place = 0; place < t->chosen_count; place++) {
    int32_t i = t->chosen[place];
    double change = part * smaller(leeway(t, giver, i, -1, stage), leeway(t, taker, i, 1, stage));
    AT(s->values, giver, i) = larger(AT(s->values, giver, i) - change, AT(s->lower, giver, i));
    AT(s->values, taker, i) = smaller(AT(s->values, taker, i) + change, AT(s->upper, taker, i));
  }
  return 1;
}

static int any_left(int32_t fields, const double *residual, const double *tolerance) {
  for (int32_t k = 0; k < fields - 1; k++)
    if (fabs(residual[k]) > tolerance[k]) return 1;
  return 0;
}

void start_rebalancing(Rebalancing *t, int32_t component) {
  t->component = component, t->stage = t->first_stage, t->round = 0;
}

/* Transfer with the capacity last measured, and measure it anew. Returns 0 when the component is done.
   Between two calls, the ranks that share the component add up their capacities. */
int32_t advance_rebalancing(Rebalancing *t) {
  int32_t n = t->block->fields;
  double *left = t->residuals + (int64_t)t->component * n;
  const double *allowed = t->tolerances + (int64_t)t->component * n;
  const int32_t *start = t->starts + t->component;
  if (t->round && (!transfer_once(t, t->stage, left, allowed) || t->round == ROUNDS_PER_FIELD * n))
    t->stage++, t->round = 0;
  if (t->stage == STAGES || !any_left(n, left, allowed)) return 0;
  if (!t->round++) choose_nodes(t, t->nodes + start[0], start[1] - start[0], t->stage);
  measure_capacity(t, t->stage);
  return 1;
}

/* All transfers of the components [first, last), which no other rank has a part in. */
void rebalance_within_rank(Rebalancing *t, int32_t first, int32_t last) {
  for (int32_t component = first; component < last; component++)
    for (start_rebalancing(t, component); advance_rebalancing(t);) continue;
}

/* Add one of several fields to their sum, and its share to the round-off of that. */
WIDE void add_field(int32_t size, const double *values, double *sums, double *round_off, int32_t fields) {
  double share = sum_round_off(fields);
#pragma omp simd
  for (int32_t i = 0; i < size; i++) {
    sums[i] += values[i];
    round_off[i] += share * fabs(values[i]);
  }
}
