/* The constraints of a gas, of water and of a tensor. A fraction is the least theta for which a
   state U reaches its goal at U + theta (R - U), on the way to its reference R. */
#include "_systems/constraints.h"
#include "_kernels/inline.h"
#include "_systems/convex/eigenvalues_inline.h"

/* A node ends inside the set by this fraction of its violation, so that the next stage of the
   scheme does not take it out again at once. */
#define OVERSHOOT 0.9
/* But it goes at most this fraction of the way to its reference. */
#define DEEPEST 0.1
/* A goal lies so many times above the round-off of the constraint. */
#define ABOVE_ROUND_OFF 16.0
/* The kinetic energy counts a little more than half of rho v^2, so that the internal energy is
   positive however a user rounds its formula. */
#define GENEROUS_HALF (0.5 + 4 * DBL_EPSILON)
/* The relative accuracy of a fraction that has no closed form. */
#define NEAR_GOAL 1e-9
/* The most trials for it. Every fourth bisects. */
#define MOST_TRIALS 200

/* The g at which a violating node is to end, from g at both ends of its way. */
static inline double goal(Aim aim, double at_state, double at_reference, double least,
                          double round_off) {
  double boundary = (aim.is_soft ? 1 : ABOVE_ROUND_OFF) * larger(least, 0);
  double violation = boundary - at_state;
  double depth = aim.clearance * violation;
  if (aim.overshoots) {
    double span = at_reference - boundary;
    depth = larger(smaller(OVERSHOOT * violation, DEEPEST * span), aim.shallowest * span);
  }
  return boundary + larger(depth, ABOVE_ROUND_OFF * round_off);
}

void find_goals(Aim aim, int64_t count, const double *at_states, const double *at_references,
                const double *least, const double *round_offs, double *goals) {
  for (int64_t i = 0; i < count; i++) {
    goals[i] = goal(aim, at_states[i], at_references[i], least[i], round_offs[i]);
  }
}

/* For g = U_0 - floor. */
static void floor_fractions(Aim aim, double floor, int64_t count, const double *states,
                            const double *references, const double *least, double *fractions) {
  for (int64_t i = 0; i < count; i++) {
    double start = states[i] - floor;
    double end = references[i] - floor;
    double rise = goal(aim, start, end, least[i], DBL_EPSILON * fabs(states[i])) - start;
    fractions[i] = smaller(ratio(rise, end - start), 1);
  }
}

/* For g = max_speed rho - |m_k|, in the momentum that needs the most. R has the density of U. */
static void speed_fractions(Aim aim, double max_speed, int32_t momenta, int64_t count,
                            const double *states, const double *references, double *fractions) {
  for (int64_t i = 0; i < count; i++) {
    double fraction = 0;
    for (int64_t field = 1; field <= momenta; field++) {
      double momentum = states[field * count + i];
      double size = fabs(momentum);
      double excess = size - max_speed * states[i];
      if (excess > 0) {
        double wanted = (1 + aim.clearance) * excess + ABOVE_ROUND_OFF * DBL_EPSILON * size;
        double gain = size - copysign(1, momentum) * references[field * count + i];
        fraction = larger(fraction, ratio(wanted, gain));
      }
    }
    fractions[i] = smaller(fraction, 1);
  }
}

/* m^2 / rho, and zero where the density is not positive. The velocity comes first, since the square
   of a momentum underflows in a thin gas. */
static inline double twice_kinetic(double density, double momentum) {
  return momentum / (density > 0 ? density : INFINITY) * momentum;
}

/* E - |m|^2 / (2 rho), for rows of rho, the momenta and E. */
static inline double internal_energy(int32_t momenta, int64_t count, const double *states,
                                     int64_t i) {
  double energy = states[(1 + momenta) * count + i];
  for (int64_t field = 1; field <= momenta; field++) {
    energy -= GENEROUS_HALF * twice_kinetic(states[i], states[field * count + i]);
  }
  return energy;
}

/* For that g. R has the density of U, so along the way g rises by slope theta - curvature theta^2,
   and the fraction is the smaller root of a quadratic. */
static void energy_fractions(Aim aim, int32_t momenta, int64_t count, const double *states,
                             const double *references, const double *least, double *fractions) {
  for (int64_t i = 0; i < count; i++) {
    double start = internal_energy(momenta, count, states, i);
    double end = internal_energy(momenta, count, references, i);
    double round_off = DBL_EPSILON * (fabs(states[(1 + momenta) * count + i]) - start);
    double rise = goal(aim, start, end, least[i], round_off) - start;
    double curvature = 0;
    for (int64_t field = 1; field <= momenta; field++) {
      double difference = references[field * count + i] - states[field * count + i];
      curvature += twice_kinetic(states[i], difference) / 2;
    }
    double slope = end - start + curvature;
    double linear = ratio(rise, slope);
    double root = sqrt(larger(1 - 4 * ratio(curvature, slope) * linear, 0));
    fractions[i] = smaller(2 * linear / (1 + root), 1);
  }
}

/* For g = the least eigenvalue of the matrix that `shifted_tensor` gives. It is concave along the
   way, so a chord's root is admissible. The Illinois rule moves the other end too. */
static void eigenvalue_fractions(const Formula *formula, int64_t count, const double *states,
                                 const double *references, double *fractions) {
  for (int64_t i = 0; i < count; i++) {
    Symmetric from = shifted_tensor(formula, count, states, i);
    Symmetric to = shifted_tensor(formula, count, references, i);
    double start = least_eigenvalue(from, formula->dimension);
    double end = least_eigenvalue(to, formula->dimension);
    double round_off = DBL_EPSILON * (largest_entry(from) + fabs(formula->limit));
    double wanted = goal(formula->aim, start, end, 0, round_off);
    /* A reference on the boundary of the set can only bring the state onto that boundary. */
    wanted = smaller(wanted, larger(end - round_off, -round_off));
    double low = 0;
    double high = end > start;
    double below = start - wanted;
    double above = end - wanted;
    for (int trial = 0; trial < MOST_TRIALS && above > 0 && below < 0; trial++) {
      double secant = low - below * (high - low) / (above - below);
      double inner = trial % 4 == 3 ? (low + high) / 2 : secant;
      double gap = least_eigenvalue(between(from, to, inner), formula->dimension) - wanted;
      if (gap < 0) {
        low = inner;
        below = gap;
      } else {
        high = inner;
        above = gap;
        below /= 2;
      }
      /* Where g is flat, a small gap does not show that the root is near. */
      int has_arrived = gap >= 0 && gap < NEAR_GOAL * smaller(wanted - start, end - wanted);
      if (has_arrived || high - low < NEAR_GOAL * high) {
        break;
      }
    }
    fractions[i] = high;
  }
}

/* Set g for each state. */
WIDE void evaluate_formula(const Formula *formula, int64_t count, const double *states,
                           double *values) {
  double limit = formula->limit;
  int32_t momenta = formula->momenta;
  if (formula->kind == FLOOR) {
#pragma omp simd
    for (int64_t i = 0; i < count; i++) {
      values[i] = states[i] - limit;
    }
  } else if (formula->kind == SPEED_LIMIT) {
    for (int64_t i = 0; i < count; i++) {
      double largest = 0;
      for (int64_t field = 1; field <= momenta; field++) {
        largest = larger(fabs(states[field * count + i]), largest);
      }
      /* A fused multiply-add would round otherwise than the user's own check of this limit. */
      volatile double most = limit * states[i];
      values[i] = most - largest;
    }
  } else if (formula->kind == EIGENVALUE) {
    for (int64_t i = 0; i < count; i++) {
      values[i] = least_eigenvalue(shifted_tensor(formula, count, states, i), formula->dimension);
    }
  } else {
    for (int64_t i = 0; i < count; i++) {
      values[i] = internal_energy(momenta, count, states, i);
    }
  }
}

/* Do the same, and return whether some g is below the least. */
WIDE int32_t falls_below(const Formula *formula, int64_t count, const double *states, double least,
                         double *values) {
  double lowest = INFINITY;
  evaluate_formula(formula, count, states, values);
#pragma omp simd reduction(min : lowest)
  for (int64_t i = 0; i < count; i++) {
    lowest = smaller(values[i], lowest);
  }
  return lowest < least;
}

void find_fractions(const Formula *formula, int64_t count, const double *states,
                    const double *references, const double *least, double *fractions) {
  Aim aim = formula->aim;
  if (formula->kind == FLOOR) {
    floor_fractions(aim, formula->limit, count, states, references, least, fractions);
  } else if (formula->kind == SPEED_LIMIT) {
    speed_fractions(aim, formula->limit, formula->momenta, count, states, references, fractions);
  } else if (formula->kind == EIGENVALUE) {
    eigenvalue_fractions(formula, count, states, references, fractions);
  } else {
    energy_fractions(aim, formula->momenta, count, states, references, least, fractions);
  }
}
