/* Passes over a whole graph that NumPy could do only with large temporaries. */
#include "_graph/graph.h"
#include "_kernels/inline.h"

/* Find the largest violation and any unusable value, and sum the masses around the target. */
WIDE void scan(const Graph *graph, const Box *box, Scan *found, MassTotals *totals) {
  double violation = 0;
  double unusable = 0;
  double mass = 0;
  double above = 0;
  double below = 0;
  for (int32_t first = 0; first < graph->size; first += LONG_RUN) {
    int32_t count = graph->size - first < LONG_RUN ? graph->size - first : LONG_RUN;
    int32_t at = bound_index(box, first);
    const double *masses = graph->mass + first;
    const double *target = box->target + first;
    const double *lower = box->lower + at;
    const double *upper = box->upper + at;
#pragma omp simd reduction(max : violation) reduction(+ : unusable, mass, above, below)
    for (int32_t i = 0; i < count; i++) {
      double m = masses[i];
      double value = target[i];
      double lo = lower[i];
      double hi = upper[i];
      violation = larger(larger(lo - value, value - hi), violation);
      unusable += ((lo <= hi) & (fabs(value) <= DBL_MAX)) ? 0.0 : 1.0;
      mass += m * value;
      above += m * larger(value - lo, 0);
      below += m * larger(hi - value, 0);
    }
  }
  *found = (Scan){violation, unusable > 0 || violation > DBL_MAX};
  *totals = (MassTotals){mass, above, below};
}

void component_sums(int32_t size, const int32_t *component, const double *values,
                    CompensatedSum *out) {
  for (int32_t i = 0; i < size;) {
    int32_t k = component[i];
    int32_t end = size - i > RUN ? i + RUN : size;
    double sum = 0;
    for (; i < end && component[i] == k; i++) {
      sum += values[i];
    }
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
  while (root[i] != i) {
    i = root[i] = root[root[i]];
  }
  return i;
}

/* root[i] = the first owned node that i reaches without leaving this rank. */
void label_components(const Graph *graph, int32_t *root) {
  for (int32_t i = 0; i < graph->size; i++) {
    root[i] = i;
  }
  for (int32_t i = 0; i < graph->size; i++) {
    FOR_EDGES (e, graph, i) {
      if (graph->columns[e] < i && graph->weights[e] > 0) {
        int32_t a = find_root(root, i);
        int32_t b = find_root(root, graph->columns[e]);
        if (a < b) {
          root[b] = a;
        } else {
          root[a] = b;
        }
      }
    }
  }
  for (int32_t i = 0; i < graph->size; i++) {
    root[i] = find_root(root, i);
  }
}

/* The range over each node and its neighbours, of nodes that hold ranges. A NaN stays at its own
   node, where scan finds it. */
static inline void range_around(const Graph *graph, const double *lows, const double *highs,
                                double *low, double *high) {
  for (int32_t i = 0; i < graph->size; i++) {
    double lo = lows[i];
    double hi = highs[i];
    FOR_EDGES (e, graph, i) {
      lo = smaller(lows[graph->columns[e]], lo);
      hi = larger(highs[graph->columns[e]], hi);
    }
    low[i] = lo;
    high[i] = hi;
  }
}

void extend_range(const Graph *graph, const double *lows, const double *highs, double *low,
                  double *high) {
  /* With one array for both, the compiler loads each value once. */
  if (lows == highs) {
    range_around(graph, lows, lows, low, high);
  } else {
    range_around(graph, lows, highs, low, high);
  }
}

/* The rows and columns of L with number >= 0. Ghost columns go to the far rows, under their place
   among the ghosts. Returns the number of rows that have no neighbour outside the block. */
int32_t extract_block(const Graph *graph, const int32_t *nodes, int32_t count,
                      const int32_t *number, Rows *near, Rows *far) {
  int32_t near_end = 0;
  int32_t far_end = 0;
  int32_t enclosed = 0;
  near->indptr[0] = far->indptr[0] = 0;
  for (int32_t k = 0; k < count; k++) {
    int32_t i = nodes[k];
    int32_t inside = 1;
    for (int32_t e = graph->indptr[i], end = graph->indptr[i + 1]; e < end; e++) {
      int32_t j = graph->columns[e];
      if (number[j] < 0) {
        inside = 0;
      } else if (j < graph->size) {
        near->columns[near_end] = number[j];
        near->values[near_end++] = j == i ? graph->degree[i] : -graph->weights[e];
      } else {
        far->columns[far_end] = j - graph->size;
        far->values[far_end++] = -graph->weights[e];
      }
    }
    near->indptr[k + 1] = near_end;
    far->indptr[k + 1] = far_end;
    enclosed += inside;
  }
  return enclosed;
}

double total_flux(const Graph *graph, const double *potential) {
  double sum = 0;
  for (int32_t i = 0; i < graph->size; i++) {
    sum += flux_share(graph, potential, i);
  }
  return sum;
}

/* The range over each row of nodes. A NaN makes it NaN, and an infinity does not. */
void range_of_groups(int32_t count, int32_t width, const int32_t *nodes, const double *values,
                     double *low, double *high) {
  for (int32_t cell = 0; cell < count; cell++) {
    double lo = INFINITY;
    double hi = -INFINITY;
    double any_nan = 0;
    for (int32_t k = 0; k < width; k++) {
      double value = values[nodes[(int64_t)cell * width + k]];
      lo = smaller(lo, value);
      hi = larger(hi, value);
      any_nan += only_if(isnan(value), value);
    }
    low[cell] = lo + any_nan;
    high[cell] = hi + any_nan;
  }
}

/* Widen the bounds where the target leaves them by round-off alone, and uncross them likewise. */
WIDE void widen_by_round_off(int32_t size, const Box *box, const double *round_off, double *lower,
                             double *upper) {
  const double *target = box->target;
  const double *lows = box->lower;
  const double *highs = box->upper;
#pragma omp simd
  for (int32_t i = 0; i < size; i++) {
    double value = target[i];
    double lo = lows[i];
    double hi = highs[i];
    int near = (lo - value <= round_off[i]) & (value - hi <= round_off[i]);
    lo = near ? smaller(lo, value) : lo;
    hi = near ? larger(hi, value) : hi;
    lower[i] = lo - hi <= round_off[i] ? smaller(lo, hi) : lo;
    upper[i] = hi;
  }
}

/* Mark and count the nodes whose bounds differ by at most the share `flat` of the target. */
WIDE int32_t mark_coinciding(int32_t size, const Box *box, double flat, uint8_t *marks) {
  const double *target = box->target;
  const double *lower = box->lower;
  const double *upper = box->upper;
  int32_t count = 0;
#pragma omp simd reduction(+ : count)
  for (int32_t i = 0; i < size; i++) {
    int32_t coincide = upper[i] - lower[i] <= flat * fabs(target[i]);
    marks[i] = coincide;
    count += coincide;
  }
  return count;
}

/* Set the graph's arrays from the entries of M_C. */
void set_values(const Graph *graph, const double *entries, double unit, double *weights,
                double *degree, double *mass, ValueUpdate *found) {
  int pattern_changed = 0;
  int massless = 0;
  int negative = 0;
  double scale = 1 / unit;
  for (int32_t i = 0; i < graph->size; i++) {
    double all = 0;
    double links = 0;
    FOR_EDGES (e, graph, i) {
      /* Quadrature can leave an entry below zero. */
      double weight = only_if((graph->columns[e] != i) & (entries[e] > 0), entries[e] * scale);
      pattern_changed |= (weight > 0) != (weights[e] > 0);
      all += entries[e];
      links += weights[e] = weight;
    }
    massless |= all <= 0;
    negative |= all < 0;
    mass[i] = larger(all, 0) * scale;
    degree[i] = links;
  }
  *found = (ValueUpdate){pattern_changed, massless, negative};
}

void apply_laplacian(const Graph *graph, const double *weights, const double *potential,
                     double *masses) {
  for (int32_t i = 0; i < graph->size; i++) {
    double sum = 0;
    FOR_EDGES (e, graph, i) {
      sum += weights[e] * (potential[i] - potential[graph->columns[e]]);
    }
    masses[i] = sum;
  }
}

INLINED void means_of_cells(const double *mass, int32_t count, int32_t width,
                            const int32_t *members, int32_t rows, const double *const *values,
                            double *means) {
  int32_t nodes[width];
  double masses[width];
  for (int64_t cell = 0; cell < count; cell++, members += width) {
    double volume = 0;
    FOR_NODES (k, width) {
      nodes[k] = members[k];
      masses[k] = mass[members[k]];
      volume += masses[k];
    }
    for (int64_t row = 0; row < rows; row++) {
      double sum = 0;
      double low = INFINITY;
      double high = -INFINITY;
      FOR_NODES (k, width) {
        if (masses[k] > 0) {
          double value = values[row][nodes[k]];
          sum += masses[k] * value;
          low = smaller(low, value);
          high = larger(high, value);
        }
      }
      /* The mean of equal values is that value, to the last bit. */
      means[row * count + cell] = volume > 0 ? clip(sum / volume, low, high) : 0;
    }
  }
}

/* The mean over each cell, for each of several arrays. Nodes without mass are left out, since their
   bounds may be infinite. */
void cell_means(const double *mass, int32_t count, int32_t width, const int32_t *members,
                int32_t rows, const double *const *values, double *means) {
  WITH_KNOWN(width, known, means_of_cells(mass, count, known, members, rows, values, means));
}

/* The largest distance of a target with mass from its nearer bound, which may be infinite. */
WIDE double largest_margin(const Graph *graph, const Box *box) {
  double largest = 0;
  for (int32_t first = 0; first < graph->size; first += WIDE_RUN) {
    int32_t end = graph->size - first < WIDE_RUN ? graph->size : first + WIDE_RUN;
    const double *lower = box->lower + bound_index(box, first) - first;
    const double *upper = box->upper + bound_index(box, first) - first;
#pragma omp simd reduction(max : largest)
    for (int32_t i = first; i < end; i++) {
      double margin = fabs(smaller(box->target[i] - lower[i], upper[i] - box->target[i]));
      largest = larger(graph->mass[i] > 0 ? margin : 0, largest);
    }
  }
  return largest;
}
