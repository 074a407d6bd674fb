/* Passes over several fields that sum to zero. */
#include "_correction/total/block.h"
#include "_kernels/inline.h"

#define AT(rows, k, i) (rows)[(int64_t)(k) * block->size + (i)]
/* A transfer ends a field's residual, or uses up a link between two fields: it is an augmenting
   path of a maximum flow among the fields. A few for each field suffice, and the limit only ends a
   stage. */
#define ROUNDS_PER_FIELD 8
/* Transfers often tie exactly. A later one must be so much wider to win, or round-off would decide.
 */
#define TIE 1.0137
/* The farthest move of a value, relative to its distance from a bound. Without this limit, one that
   round-off has lifted off its bound would transfer as freely as any other. This decides the
   result. */
#define STEEPEST_LEEWAY 100.0

/* Minus the sum of the other rows. Nothing is subtracted, so infinite bounds need no care. */
WIDE static void sum_of_others(const BlockBox *block, const double *rows, double *out) {
  for (int32_t first = 0; first < block->size; first += WIDE_RUN) {
    int32_t count = block->size - first < WIDE_RUN ? block->size - first : WIDE_RUN;
    double before[WIDE_RUN] = {0};
    double after[WIDE_RUN] = {0};
    for (int32_t k = 0; k < block->fields; k++)
#pragma omp simd
      for (int32_t i = 0; i < count; i++) {
        AT(out, k, first + i) = before[i];
        before[i] -= AT(rows, k, first + i);
      }
    for (int32_t k = block->fields - 1; k >= 0; k--)
#pragma omp simd
      for (int32_t i = 0; i < count; i++) {
        AT(out, k, first + i) += after[i];
        after[i] -= AT(rows, k, first + i);
      }
  }
}

/* The range that a field's own bounds and those of the others leave it. */
WIDE void imply_bounds(const BlockBox *block, double *lower, double *upper) {
  sum_of_others(block, block->upper, lower);
  sum_of_others(block, block->lower, upper);
  const double *given_lower = block->lower;
  const double *given_upper = block->upper;
  int64_t count = (int64_t)block->fields * block->size;
#pragma omp simd
  for (int64_t e = 0; e < count; e++) {
    lower[e] = clip(lower[e], given_lower[e], given_upper[e]);
    upper[e] = clip(upper[e], lower[e], given_upper[e]);
  }
}

/* The upper bounds without those that the other fields' lower bounds imply. Many are implied
   exactly, so the margin must be well above the round-off, which differs with the ranks. */
WIDE void drop_implied(const BlockBox *block, double *upper) {
  sum_of_others(block, block->lower, upper);
  for (int32_t first = 0; first < block->size; first += WIDE_RUN) {
    int32_t count = block->size - first < WIDE_RUN ? block->size - first : WIDE_RUN;
    double margin[WIDE_RUN] = {0};
    for (int32_t k = 0; k < block->fields; k++)
#pragma omp simd
      for (int32_t i = 0; i < count; i++) {
        double size = fabs(AT(block->lower, k, first + i));
        margin[i] += size <= DBL_MAX ? 16 * sum_round_off(block->fields) * size : 0;
      }
    for (int32_t k = 0; k < block->fields; k++)
#pragma omp simd
      for (int32_t i = 0; i < count; i++) {
        double upper_bound = AT(block->upper, k, first + i);
        AT(upper, k, first + i) =
            AT(upper, k, first + i) <= upper_bound + margin[i] ? INFINITY : upper_bound;
      }
  }
}

/* Set the slack where it is unfixed, by component and field. Elsewhere it stays, and the unfixed
   fields make up the difference: in equal parts, which moves no mass, or by their sizes if it is a
   solver's error. */
void restore_zero_sum(const BlockBox *block, const Graph *graph, const uint8_t *unfixed,
                      double solver_error) {
  int32_t last = block->fields - 1;
  for (int32_t i = 0; i < block->size; i++) {
    const uint8_t *is_unfixed = unfixed + (int64_t)graph->component[i] * block->fields;
    double sum = 0;
    double size = 0;
    double count = 0;
    for (int32_t k = 0; k < last; k++) {
      sum += AT(block->values, k, i);
      size += only_if(is_unfixed[k], fabs(AT(block->values, k, i)));
      count += is_unfixed[k];
    }
    if (is_unfixed[last]) {
      AT(block->values, last, i) = -sum;
    }
    double gap = -sum - AT(block->values, last, i);
    if (fabs(gap) <= sum_round_off(last) * size || graph->mass[i] == 0) {
      continue;
    }
    int by_size = fabs(gap) <= solver_error * size;
    for (int32_t k = 0; k < last; k++) {
      if (is_unfixed[k]) {
        AT(block->values, k, i) +=
            gap * (by_size ? fabs(AT(block->values, k, i)) / size : 1 / count);
      }
    }
  }
}

/* The turns that close the gap between a node's sum and its bounds. The first moves only fields
   that lie between their bounds, the second any field, and the third removes the round-off of the
   second. */
#define CLOSING_TURNS 3

/* What field k offers to close a gap, with the room `ahead` of it and `behind` it:
   min(ahead, behind, size) in the first turn, and min(ahead, |gap|) in the others. */
static inline double offer(const BlockBox *block, int32_t k, int32_t i, double gap, double size,
                           int turn) {
  double above = AT(block->values, k, i) - AT(block->lower, k, i);
  double below = AT(block->upper, k, i) - AT(block->values, k, i);
  double ahead = gap > 0 ? below : above;
  double behind = gap > 0 ? above : below;
  return smaller(ahead, turn ? fabs(gap) : smaller(behind, size));
}

/* Bring each node within all bounds, the slack's to round-off. If the values are `solved`, a slack
   that lies on a bound stays there, as a field does. */
void project_nodes(const BlockBox *block, int32_t solved) {
  int32_t last = block->fields - 1;
  for (int32_t i = 0; i < block->size; i++) {
    double slack = AT(block->values, last, i);
    double lo = AT(block->lower, last, i);
    double hi = AT(block->upper, last, i);
    if (solved && (slack == lo || slack == hi)) {
      lo = hi = slack;
    }
    for (int turn = 0; turn <= CLOSING_TURNS; turn++) {
      double sum = 0;
      double size = 0;
      double offers = 0;
      for (int32_t k = 0; k < last; k++) {
        double value = AT(block->values, k, i) =
            clip(AT(block->values, k, i), AT(block->lower, k, i), AT(block->upper, k, i));
        sum += value;
        size += fabs(value);
      }
      AT(block->values, last, i) = clip(-sum, lo, hi);
      double gap = -sum - AT(block->values, last, i);
      if (fabs(gap) <= sum_round_off(last) * size / 2 || turn == CLOSING_TURNS) {
        break;
      }
      for (int32_t k = 0; k < last; k++) {
        offers += offer(block, k, i, gap, size, turn);
      }
      for (int32_t k = 0; k < last; k++) {
        AT(block->values, k, i) +=
            gap * (offer(block, k, i, gap, size, turn) / larger(offers, fabs(gap)));
      }
    }
  }
}

static inline int8_t held_side(double value, double lower, double upper) {
  return value < lower ? 1 : value > upper ? -1 : lower == upper;
}

/* At each of these nodes, the Euclidean projection of the target: clip(target + shift), with the
   one shift that brings the sum within its bounds. The sum is piecewise linear in the shift, which
   therefore advances from kink to kink. `sides` has a row of `count` for each field and the slack.
 */
void project_massless(const BlockBox *block, int32_t count, const int32_t *nodes,
                      const double *target, int8_t *sides) {
  int32_t last = block->fields - 1;
  for (int32_t place = 0; place < count; place++) {
    int32_t i = nodes[place];
    double sum = 0;
    double distance = 0;
    for (int32_t k = 0; k < last; k++) {
      sum += clip(AT(target, k, i), AT(block->lower, k, i), AT(block->upper, k, i));
    }
    sides[(int64_t)last * count + place] =
        held_side(-sum, AT(block->lower, last, i), AT(block->upper, last, i));
    double gap = -sum - clip(-sum, AT(block->lower, last, i), AT(block->upper, last, i));
    double sign = gap > 0 ? 1 : -1;
    double rest = fabs(gap);
    while (rest > 0) {
      double moving = 0;
      double kink = INFINITY;
      for (int32_t k = 0; k < last; k++) {
        double a = sign * (AT(block->lower, k, i) - AT(target, k, i));
        double b = sign * (AT(block->upper, k, i) - AT(target, k, i));
        double starts = smaller(a, b);
        double stops = larger(a, b);
        moving += starts <= distance && distance < stops;
        if (stops > distance) {
          kink = smaller(kink, starts > distance ? starts : stops);
        }
      }
      if (moving > 0 && distance + rest / moving <= kink) {
        distance += rest / moving;
        rest = 0;
      } else if (isinf(kink)) {
        rest = 0;
      } else {
        rest -= moving * (kink - distance);
        distance = kink;
      }
    }
    for (int32_t k = 0; k < last; k++) {
      AT(block->values, k, i) = AT(target, k, i) + sign * distance;
      sides[(int64_t)k * count + place] =
          held_side(AT(block->values, k, i), AT(block->lower, k, i), AT(block->upper, k, i));
    }
    AT(block->values, last, i) = -sum - gap;
  }
}

/* By component and field, the mass that the values have over the target. */
WIDE void sum_gains(const Graph *graph, const BlockBox *block, const double *target,
                    CompensatedSum *gains) {
  for (int32_t first = 0, end; first < graph->size; first = end) {
    end = end_of_run(graph, first);
    for (int32_t k = 0; k < block->fields - 1; k++) {
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int32_t i = first; i < end; i++) {
        sum += graph->mass[i] * (AT(block->values, k, i) - AT(target, k, i));
      }
      accumulate(gains + (int64_t)graph->component[first] * block->fields + k, sum);
    }
  }
}

/* How far a value may fall (sign -1) or rise in each stage. With its distances `nearer` to the
   nearer bound and `ahead` to the bound in that direction, and the state's largest move M:

   - AT_MOVED: min(ahead, |value - target|, STEEPEST_LEEWAY nearer), or for the slack with M in the
     place of its change;
   - AT_DONORS and AT_MIXED: min(nearer, M);
   - AT_ANY: min(ahead, M).

   So before the last stage a field that rests on a bound stays there, and round-off in its value
   changes the result only by round-off. */
static inline double leeway(const Rebalancing *state, int32_t k, int32_t i, int32_t sign,
                            int32_t stage) {
  const BlockBox *block = state->block;
  double value = AT(block->values, k, i);
  double above = value - AT(block->lower, k, i);
  double below = AT(block->upper, k, i) - value;
  double limit = stage == AT_MOVED && k < block->fields - 1 ? fabs(value - AT(state->target, k, i))
                                                            : state->largest_move;
  double nearer = smaller(above, below);
  double ahead = stage == AT_DONORS || stage == AT_MIXED ? nearer : sign > 0 ? below : above;
  if (stage == AT_MOVED) {
    limit = smaller(limit, STEEPEST_LEEWAY * nearer);
  }
  return only_if((stage == AT_ANY) | (nearer > 0), smaller(ahead, limit));
}

/* Keep the nodes at which two fields can transfer. */
static void choose_nodes(Rebalancing *state, const int32_t *nodes, int32_t count, int32_t stage) {
  int32_t kept = 0;
  for (int32_t place = 0; place < count; place++) {
    int32_t able = 0;
    int32_t i = state->chosen[kept] = nodes[place];
    if (stage == AT_DONORS && !state->is_donor[i]) {
      continue;
    }
    for (int32_t k = 0; k < state->block->fields; k++) {
      able += stage == AT_ANY || leeway(state, k, i, 1, stage) > 0;
    }
    kept += able > 1;
  }
  state->chosen_count = kept;
}

/* capacity[k][l]: the mass that field k can hand to field l without leaving a node. */
static void measure_capacity(Rebalancing *state, int32_t stage) {
  int32_t fields = state->block->fields;
  double *rise = state->capacity + fields * fields;
  memset(state->capacity, 0, fields * fields * sizeof(double));
  for (int32_t place = 0; place < state->chosen_count; place++) {
    int32_t i = state->chosen[place];
    for (int32_t l = 0; l < fields; l++) {
      rise[l] = leeway(state, l, i, 1, stage);
    }
    for (int32_t k = 0; k < fields; k++) {
      double fall = leeway(state, k, i, -1, stage);
      for (int32_t l = 0; l < fields; l++) {
        state->capacity[k * fields + l] += state->graph->mass[i] * smaller(fall, rise[l]);
      }
    }
  }
}

/* The widest path from a field to one that can absorb its residual, which has this sign. A longer
   path must be twice as wide. Returns the width, and sets the first field on the way. */
static double widest_path(const Rebalancing *state, int32_t from, int32_t sign,
                          const double *residual, const double *tolerance, int32_t *next) {
  int32_t fields = state->block->fields;
  double *width = state->capacity + fields * fields;
  double *before = width + fields;
  for (int32_t k = 0; k < fields; k++) {
    width[k] = k == from         ? 0
               : k == fields - 1 ? INFINITY
                                 : larger(tolerance[k] / 2 - sign * residual[k], 0);
  }
  for (int32_t hop = 1, wider = 1; hop < fields && wider; hop++) {
    memcpy(before, width, fields * sizeof(double));
    wider = 0;
    for (int32_t k = 0; k < fields; k++) {
      for (int32_t l = 0; l < fields; l++) {
        double link = sign > 0 ? state->capacity[k * fields + l] : state->capacity[l * fields + k];
        double through = smaller(smaller(link, before[l]), fabs(residual[from]));
        if (l == k || l == from ||
            !(through > (hop == 1 && k == from ? TIE : 2 * TIE) * width[k])) {
          continue;
        }
        width[k] = through;
        wider = 1;
        if (k == from) {
          *next = l;
        }
      }
    }
  }
  return width[from];
}

/* Let the field with the worst residual that can transfer do so. Returns whether one did. */
static int32_t transfer_once(Rebalancing *state, int32_t stage, double *residual,
                             const double *tolerance) {
  const BlockBox *block = state->block;
  int32_t fields = block->fields;
  int32_t from = -1;
  int32_t to = 0;
  double amount = 0;
  double gain = 0;
  for (int32_t k = 0, next = 0; k < fields - 1; k++) {
    if (fabs(residual[k]) <= tolerance[k]) {
      continue;
    }
    double width = widest_path(state, k, residual[k] > 0 ? 1 : -1, residual, tolerance, &next);
    if (width > TIE * gain && width > 1e-3 * fabs(residual[k])) {
      gain = width;
      amount = copysign(width, residual[k]);
      from = k;
      to = next;
    }
  }
  if (from < 0) {
    return 0;
  }
  residual[from] -= amount;
  residual[to] += amount;
  int32_t giver = amount > 0 ? from : to;
  int32_t taker = amount > 0 ? to : from;
  double part = smaller(fabs(amount) / state->capacity[giver * fields + taker], 1);
  for (int32_t place = 0; place < state->chosen_count; place++) {
    int32_t i = state->chosen[place];
    double change =
        part * smaller(leeway(state, giver, i, -1, stage), leeway(state, taker, i, 1, stage));
    AT(block->values, giver, i) =
        larger(AT(block->values, giver, i) - change, AT(block->lower, giver, i));
    AT(block->values, taker, i) =
        smaller(AT(block->values, taker, i) + change, AT(block->upper, taker, i));
  }
  return 1;
}

static int any_left(int32_t fields, const double *residual, const double *tolerance) {
  for (int32_t k = 0; k < fields - 1; k++) {
    if (fabs(residual[k]) > tolerance[k]) {
      return 1;
    }
  }
  return 0;
}

void start_rebalancing(Rebalancing *state, int32_t component) {
  state->component = component;
  state->stage = state->first_stage;
  state->round = 0;
}

/* Transfer with the capacity last measured, and measure it anew. Returns 0 when the component is
   done. Between two calls, the ranks that share the component add up their capacities. */
int32_t advance_rebalancing(Rebalancing *state) {
  int32_t fields = state->block->fields;
  double *left = state->residuals + (int64_t)state->component * fields;
  const double *allowed = state->tolerances + (int64_t)state->component * fields;
  const int32_t *start = state->starts + state->component;
  if (state->round && (!transfer_once(state, state->stage, left, allowed) ||
                       state->round == ROUNDS_PER_FIELD * fields)) {
    state->stage++;
    state->round = 0;
  }
  if (state->stage > AT_ANY || !any_left(fields, left, allowed)) {
    return 0;
  }
  if (!state->round++) {
    choose_nodes(state, state->nodes + start[0], start[1] - start[0], state->stage);
  }
  measure_capacity(state, state->stage);
  return 1;
}

/* All transfers of the components [first, last), which no other rank has a part in. */
void rebalance_within_rank(Rebalancing *state, int32_t first, int32_t last) {
  for (int32_t component = first; component < last; component++) {
    for (start_rebalancing(state, component); advance_rebalancing(state);) {
      continue;
    }
  }
}

/* Add one of several fields to their sum, and its share to the round-off of that. */
WIDE void add_field(int32_t size, const double *values, double *sums, double *round_off,
                    int32_t fields) {
  double share = sum_round_off(fields);
#pragma omp simd
  for (int32_t i = 0; i < size; i++) {
    sums[i] += values[i];
    round_off[i] += share * fabs(values[i]);
  }
}
