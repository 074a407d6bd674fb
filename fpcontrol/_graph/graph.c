/* Passes over a whole graph that NumPy could do only with large temporaries. */
#include "_graph/graph.h"
#include "_kernels/inline.h"

/* out = {largest violation, 1 if a value or a bound is unusable}. */
WIDE void scan(int32_t size, const Box *box, double *out) {
  const double *target = box->target, *lower = box->lower, *upper = box->upper;
  double violation = 0, unusable = 0;
#pragma omp simd reduction(max : violation) reduction(+ : unusable)
  for (int32_t i = 0; i < size; i++) {
    double t = target[i], lo = lower[i], hi = upper[i];
    violation = larger(larger(lo - t, t - hi), violation);
    unusable += ((lo <= hi) & (fabs(t) <= DBL_MAX)) ? 0.0 : 1.0;
  }
  out[0] = violation;
  out[1] = unusable > 0 || violation > DBL_MAX;
}

void component_sums(int32_t size, const int32_t *component, const double *values, CompensatedSum *out) {
  for (int32_t i = 0; i < size;) {
    int32_t k = component[i], end = size - i > RUN ? i + RUN : size;
    double sum = 0;
    for (; i < end && component[i] == k; i++) sum += values[i];
    accumulate(out + k, sum);
  }
}

/* Per component: mass above the lower bound, room below the upper one, sum of m|t|, violating mass. */
WIDE void component_room(const Graph *g, const Box *box, CompensatedSum *out) {
  const double *mass = g->mass, *target = box->target, *lower = box->lower, *upper = box->upper;
  for (int32_t first = 0, end; first < g->size; first = end) {
    int32_t k = g->component[first];
    double above = 0, below = 0, size = 0, violation = 0;
    end = end_of_run(g, first);
#pragma omp simd reduction(+ : above, below, size, violation)
    for (int32_t i = first; i < end; i++) {
      double m = mass[i], t = target[i], over = m * (t - lower[i]), under = m * (upper[i] - t);
      /* No mass has no room, even within infinite bounds. */
      over = m > 0 ? over : 0, under = m > 0 ? under : 0;
      above += over;
      below += under;
      size += m * fabs(t);
      violation -= smaller(smaller(over, under), 0);
    }
    CompensatedSum *sums = out + 4 * (int64_t)k;
    accumulate(sums, above);
    accumulate(sums + 1, below);
    accumulate(sums + 2, size);
    accumulate(sums + 3, violation);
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

/* A NaN stays at its own node, where scan finds it. */
void neighbour_range(const Graph *g, const double *values, double *low, double *high) {
  for (int32_t i = 0; i < g->size; i++) {
    double lo = values[i], hi = lo;
    EDGES(e, i) {
      lo = smaller(values[g->columns[e]], lo);
      hi = larger(values[g->columns[e]], hi);
    }
    low[i] = lo;
    high[i] = hi;
  }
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

/* The range over each node and its neighbours, of nodes that hold ranges. */
void extend_range(const Graph *g, const double *lows, const double *highs, double *low,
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

/* Widen the bounds where the target leaves them by noise alone, and uncross them likewise. */
WIDE void forgive_noise(int32_t size, const Box *box, const double *noise, double *lower,
                        double *upper) {
  const double *target = box->target, *lows = box->lower, *highs = box->upper;
#pragma omp simd
  for (int32_t i = 0; i < size; i++) {
    double t = target[i], lo = lows[i], hi = highs[i];
    int near = (lo - t <= noise[i]) & (t - hi <= noise[i]);
    lo = near ? smaller(lo, t) : lo;
    hi = near ? larger(hi, t) : hi;
    lower[i] = lo - hi <= noise[i] ? smaller(lo, hi) : lo;
    upper[i] = hi;
  }
}

/* Set the graph's arrays from the entries of M_C.
   out = {1 if a link came or went, 1 if a node is dry, 1 if a mass was negative} */
void weigh(const Graph *g, const double *entries, double unit, double *weights, double *degree,
           double *mass, double *out) {
  int relinked = 0, dry = 0, negative = 0;
  double scale = 1 / unit;
  for (int32_t i = 0; i < g->size; i++) {
    double all = 0, links = 0;
    EDGES(e, i) {
      /* Quadrature can leave an entry below zero. */
      double weight = only_if((g->columns[e] != i) & (entries[e] > 0), entries[e] * scale);
      relinked |= (weight > 0) != (weights[e] > 0);
      all += entries[e];
      links += weights[e] = weight;
    }
    dry |= all <= 0, negative |= all < 0;
    mass[i] = larger(all, 0) * scale;
    degree[i] = links;
  }
  out[0] = relinked, out[1] = dry, out[2] = negative;
}

void total_inflow(const Graph *g, const double *weights, const double *potential, double *masses) {
  for (int32_t i = 0; i < g->size; i++) {
    double sum = 0;
    EDGES(e, i) sum += weights[e] * (potential[i] - potential[g->columns[e]]);
    masses[i] = sum;
  }
}

/* The entries of a graph of cells that meet in pairs: see facet_rows in Python. */
void link_cells(const Graph *g, const double *masses, int32_t facets, double *entries) {
  for (int32_t i = 0; i < g->size; i++) {
    int64_t diagonal = 0;
    double own = masses[i], rest = own;
    EDGES(e, i) {
      double other = masses[g->columns[e]];
      if (g->columns[e] == i) diagonal = e;
      else rest -= entries[e] = own * (other / larger(facets * (own + other), DBL_MIN));
    }
    entries[diagonal] = rest;
  }
}

/* Fletcher's checksum of the bits, in eight lanes. It notices a swap of values too. */
WIDE uint64_t checksum(int64_t count, const double *values) {
  uint64_t sums[8] = {0}, sums_of_sums[8] = {0}, result = 0, word;
  int64_t k = 0;
  for (; k + 8 <= count; k += 8) {
    /* The coordinates are cold, and the processor does not look ahead across pages. */
    if (k + 512 < count) __builtin_prefetch(values + k + 512);
#pragma omp simd
    for (int lane = 0; lane < 8; lane++) {
      uint64_t bits;
      memcpy(&bits, values + k + lane, 8);
      sums_of_sums[lane] += sums[lane] += bits ^ bits >> 29;
    }
  }
  const uint64_t odd = 0x9e3779b97f4a7c15;
  for (int lane = 0; lane < 8; lane++) result = (result * odd + sums[lane]) * odd + sums_of_sums[lane];
  for (; k < count; k++) {
    memcpy(&word, values + k, 8);
    result = result * odd + (word ^ word >> 29);
  }
  return result;
}

/* The root mean square of the differences to each node's neighbours, leaving out those below the
   share `flat` of the values. */
void variation(const Graph *g, const double *values, double *out, double flat) {
  for (int32_t i = 0; i < g->size; i++) {
    double sum = 0;
    EDGES(e, i) {
      double difference = values[i] - values[g->columns[e]];
      sum += only_if(fabs(difference) > flat * fabs(values[i]), g->weights[e] * difference * difference);
    }
    out[i] = g->mass[i] > 0 ? sqrt(sum / g->mass[i]) : 0;
  }
}

/* Add one of several fields to their sum, and its share to the round-off of that. */
WIDE void add_field(int32_t size, const double *values, double *sums, double *noise, int32_t fields) {
  double share = sum_noise(fields);
#pragma omp simd
  for (int32_t i = 0; i < size; i++) {
    sums[i] += values[i];
    noise[i] += share * fabs(values[i]);
  }
}
