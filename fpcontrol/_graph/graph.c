/* Passes over a whole graph that NumPy could do only with large temporaries. */
#include "_graph/graph.h"
#include "_kernels/inline.h"

/* Find the largest violation and any unusable value, and sum the masses around the target. */
WIDE void scan(const Graph *g, const Box *box, Scan *found, MassTotals *totals) {
  double violation = 0, unusable = 0, mass = 0, above = 0, below = 0;
  for (int32_t first = 0; first < g->size; first += LONG_RUN) {
    int32_t count = g->size - first < LONG_RUN ? g->size - first : LONG_RUN, at = bound_index(box, first);
    const double *masses = g->mass + first, *target = box->target + first;
    const double *lower = box->lower + at, *upper = box->upper + at;
#pragma omp simd reduction(max : violation) reduction(+ : unusable, mass, above, below)
    for (int32_t i = 0; i < count; i++) {
      double m = masses[i], t = target[i], lo = lower[i], hi = upper[i];
      violation = larger(larger(lo - t, t - hi), violation);
      unusable += ((lo <= hi) & (fabs(t) <= DBL_MAX)) ? 0.0 : 1.0;
      mass += m * t, above += m * larger(t - lo, 0), below += m * larger(hi - t, 0);
    }
  }
  *found = (Scan){violation, unusable > 0 || violation > DBL_MAX};
  *totals = (MassTotals){mass, above, below};
}

void component_sums(int32_t size, const int32_t *component, const double *values, CompensatedSum *out) {
  for (int32_t i = 0; i < size;) {
    int32_t k = component[i], end = size - i > RUN ? i + RUN : size;
    double sum = 0;
    for (; i < end && component[i] == k; i++) sum += values[i];
    accumulate(out + k, sum);
  }
}

/* Round the totals into out, and clear them. */
void take_totals(int64_t count, CompensatedSum *totals, double *out) {
  for (int64_t k = 0; k < count; k++) {
    out[k] = totals[k].sum + totals[k].dropped;
    totals[k].sum = totals[k].dropped = 0;
  }
}

static int32_t find_root(int32_t *root, int32_t i) {
  while (root[i] != i) i = root[i] = root[root[i]];
  return i;
}

/* root[i] = the first owned node that i reaches without leaving this rank. */
void label_components(const Graph *g, int32_t *root) {
  for (int32_t i = 0; i < g->size; i++) root[i] = i;
  for (int32_t i = 0; i < g->size; i++)
    EDGES(e, i)
      if (g->columns[e] < i && g->weights[e] > 0) {
        int32_t a = find_root(root, i), b = find_root(root, g->columns[e]);
        if (a < b) root[b] = a;
        else root[a] = b;
      }
  for (int32_t i = 0; i < g->size; i++) root[i] = find_root(root, i);
}

/* The range over each node and its neighbours, of nodes that hold ranges. A NaN stays at its own
   node, where scan finds it. */
static inline void range_around(const Graph *g, const double *lows, const double *highs, double *low,
                                double *high) {
  for (int32_t i = 0; i < g->size; i++) {
    double lo = lows[i], hi = highs[i];
    EDGES(e, i) {
      lo = smaller(lows[g->columns[e]], lo);
      hi = larger(highs[g->columns[e]], hi);
    }
    low[i] = lo;
    high[i] = hi;
  }
}

void extend_range(const Graph *g, const double *lows, const double *highs, double *low,
                  double *high) {
  /* With one array for both, the compiler loads each value once. */
  if (lows == highs) range_around(g, lows, lows, low, high);
  else range_around(g, lows, highs, low, high);
}

/* The rows and columns of L with number >= 0. Ghost columns go to the far rows, under their place
   among the ghosts. Returns the number of rows that have no neighbour outside the block. */
int32_t extract_block(const Graph *g, const int32_t *nodes, int32_t count, const int32_t *number,
                      Rows *near, Rows *far) {
  int32_t near_end = 0, far_end = 0, enclosed = 0;
  near->indptr[0] = far->indptr[0] = 0;
  for (int32_t k = 0; k < count; k++) {
    int32_t i = nodes[k], inside = 1;
    for (int32_t e = g->indptr[i], end = g->indptr[i + 1]; e < end; e++) {
      int32_t j = g->columns[e];
      if (number[j] < 0) {
        inside = 0;
      } else if (j < g->size) {
        near->columns[near_end] = number[j];
        near->values[near_end++] = j == i ? g->degree[i] : -g->weights[e];
      } else {
        far->columns[far_end] = j - g->size;
        far->values[far_end++] = -g->weights[e];
      }
    }
    near->indptr[k + 1] = near_end;
    far->indptr[k + 1] = far_end;
    enclosed += inside;
  }
  return enclosed;
}

double total_flux(const Graph *g, const double *potential) {
  double sum = 0;
  for (int32_t i = 0; i < g->size; i++) sum += flux_share(g, potential, i);
  return sum;
}

/* The range over each row of nodes. A NaN spoils it, and an infinity does not. */
void range_of_groups(int32_t count, int32_t width, const int32_t *nodes, const double *values,
                     double *low, double *high) {
  for (int32_t c = 0; c < count; c++) {
    double lo = INFINITY, hi = -INFINITY, spoiled = 0;
    for (int32_t k = 0; k < width; k++) {
      double value = values[nodes[(int64_t)c * width + k]];
      lo = smaller(lo, value), hi = larger(hi, value), spoiled += only_if(isnan(value), value);
    }
    low[c] = lo + spoiled;
    high[c] = hi + spoiled;
  }
}

/* Widen the bounds where the target leaves them by round-off alone, and uncross them likewise. */
WIDE void widen_by_round_off(int32_t size, const Box *box, const double *round_off, double *lower,
                        double *upper) {
  const double *target = box->target, *lows = box->lower, *highs = box->upper;
#pragma omp simd
  for (int32_t i = 0; i < size; i++) {
    double t = target[i], lo = lows[i], hi = highs[i];
    int near = (lo - t <= round_off[i]) & (t - hi <= round_off[i]);
    lo = near ? smaller(lo, t) : lo;
    hi = near ? larger(hi, t) : hi;
    lower[i] = lo - hi <= round_off[i] ? smaller(lo, hi) : lo;
    upper[i] = hi;
  }
}

/* Set the graph's arrays from the entries of M_C. */
void set_values(const Graph *g, const double *entries, double unit, double *weights, double *degree,
           double *mass, ValueUpdate *found) {
  int pattern_changed = 0, massless = 0, negative = 0;
  double scale = 1 / unit;
  for (int32_t i = 0; i < g->size; i++) {
    double all = 0, links = 0;
    EDGES(e, i) {
      /* Quadrature can leave an entry below zero. */
      double weight = only_if((g->columns[e] != i) & (entries[e] > 0), entries[e] * scale);
      pattern_changed |= (weight > 0) != (weights[e] > 0);
      all += entries[e];
      links += weights[e] = weight;
    }
    massless |= all <= 0, negative |= all < 0;
    mass[i] = larger(all, 0) * scale;
    degree[i] = links;
  }
  *found = (ValueUpdate){pattern_changed, massless, negative};
}

void apply_laplacian(const Graph *g, const double *weights, const double *potential, double *masses) {
  for (int32_t i = 0; i < g->size; i++) {
    double sum = 0;
    EDGES(e, i) sum += weights[e] * (potential[i] - potential[g->columns[e]]);
    masses[i] = sum;
  }
}

/* Nodes without mass are left out, since their bounds may be infinite. */
void cell_means(const Graph *g, int32_t count, int32_t width, const int32_t *members,
                const double *values, double *means) {
  for (int32_t c = 0; c < count; c++) {
    const int32_t *nodes = members + (int64_t)c * width;
    double mass = 0, sum = 0, low = INFINITY, high = -INFINITY;
    for (int32_t k = 0; k < width; k++) {
      double m = g->mass[nodes[k]], value = values[nodes[k]];
      if (m == 0) continue;
      mass += m;
      sum += m * value;
      low = smaller(low, value), high = larger(high, value);
    }
    /* The mean of equal values is that value, to the last bit. */
    means[c] = mass > 0 ? clip(sum / mass, low, high) : 0;
  }
}
