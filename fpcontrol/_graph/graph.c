/* Passes over a whole graph that NumPy could do only with large temporaries. */
#include "_graph/graph.h"
#include "_kernels/inline.h"

/* out = {largest violation, 1 if a value or a bound is unusable}. */
void scan(int32_t size, const Box *box, double *out) {
  double violation = 0;
  int unusable = 0;
  for (int32_t i = 0; i < size; i++) {
    double t = box->target[i], lo = box->lower[i], hi = box->upper[i];
    if (lo <= t && t <= hi && isfinite(t)) continue;
    if (!(isfinite(t) && lo <= hi && lo < INFINITY && hi > -INFINITY)) unusable = 1;
    else violation = larger(violation, larger(lo - t, t - hi));
  }
  out[0] = violation;
  out[1] = unusable;
}

void piece_sums(int32_t size, const int32_t *piece, const double *values, Total *out) {
  for (int32_t i = 0; i < size;) {
    int32_t k = piece[i], end = size - i > RUN ? i + RUN : size;
    double sum = 0;
    for (; i < end && piece[i] == k; i++) sum += values[i];
    accumulate(out + k, sum);
  }
}

/* Per piece: mass above the lower bound, room below the upper one, sum of m|t|, violating mass. */
void piece_room(const Graph *g, const Box *box, Total *out) {
  for (int32_t i = 0; i < g->size;) {
    int32_t k = g->piece[i], end = g->size - i > RUN ? i + RUN : g->size;
    double above = 0, below = 0, size = 0, violation = 0;
    for (; i < end && g->piece[i] == k; i++) {
      double m = g->mass[i], t = box->target[i];
      if (m == 0) continue;
      double over = m * (t - box->lower[i]), under = m * (box->upper[i] - t);
      above += over;
      below += under;
      size += m * fabs(t);
      violation -= smaller(0, smaller(over, under));
    }
    Total *sums = out + 4 * (int64_t)k;
    accumulate(sums, above);
    accumulate(sums + 1, below);
    accumulate(sums + 2, size);
    accumulate(sums + 3, violation);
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
