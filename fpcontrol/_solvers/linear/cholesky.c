/* A sparse factorization C D C' of the active nodes' Laplacian, which nodes can join and leave.

   The pattern is that of a fixed envelope of nodes, in elimination order. A node that is not
   active has a zero row and column. A change of side touches only one path of the elimination
   tree (Davis and Hager, "Row modifications of a sparse Cholesky factorization"). */
#include "_solvers/linear/cholesky.h"
#include "_kernels/inline.h"

#define COLUMN(e, j) for (int32_t e = f->starts[j]; e < f->starts[(j) + 1]; e++)

/* Build the elimination tree. Without rows, count the entries of each column into cursor; with
   rows, write them at cursor. parent starts as -1. */
void trace_pattern(const Graph *g, Factor *f, int32_t *cursor, int32_t *rows) {
  int32_t *last_row = f->stack;
  for (int32_t k = 0; k < f->size; k++) {
    last_row[k] = k;
    EDGES(e, f->nodes[k])
      for (int32_t j = f->position[g->columns[e]]; 0 <= j && j < k && last_row[j] != k;) {
        if (f->parent[j] < 0) f->parent[j] = k;
        if (rows) rows[cursor[j]] = k;
        cursor[j]++;
        last_row[j] = k;
        j = f->parent[j];
      }
  }
}

/* The columns that reach row k, children first, in stack[result..size). They are marked seen.
   Those reached only from inactive nodes hold at most round-off, and need the flag all. */
static int32_t row_pattern(const Graph *g, Factor *f, int32_t k, int all) {
  int32_t top = f->size;
  EDGES(e, f->nodes[k]) {
    int32_t j = f->position[g->columns[e]], length = 0;
    if (j < 0 || !(all || f->active[j])) continue;
    for (; j < k && !f->seen[j]; j = f->parent[j]) {
      f->seen[j] = 1;
      f->stack[length++] = j;
    }
    while (length) f->stack[--top] = f->stack[--length];
  }
  return top;
}

/* Round-off may cancel a pivot altogether. The factor is then only a preconditioner. */
static inline double safe_pivot(const Graph *g, const Factor *f, int32_t k, double pivot) {
  return larger(pivot, DBL_EPSILON * g->degree[f->nodes[k]]);
}

/* Compute row k and its pivot. With later_rows, leave pivot times column k in work. */
static void eliminate(const Graph *g, Factor *f, int32_t k, double shift, int later_rows) {
  double *x = f->work, *values = f->values, pivot = g->degree[f->nodes[k]] + shift;
  const int32_t *rows = f->rows;
  EDGES(e, f->nodes[k]) {
    int32_t j = f->position[g->columns[e]];
    if (j >= 0 && f->active[j]) x[j] = -g->weights[e];
  }
  for (int32_t top = row_pattern(g, f, k, 0); top < f->size; top++) {
    int32_t j = f->stack[top], e = f->starts[j];
    double y = x[j];
    x[j] = f->seen[j] = 0;
    if (y == 0) continue;
    for (; rows[e] < k; e++) x[rows[e]] -= values[e] * y;
    values[e] = y / f->pivots[j];
    pivot -= values[e] * y;
    if (later_rows)
      for (e++; e < f->starts[j + 1]; e++) x[rows[e]] -= values[e] * y;
  }
  f->pivots[k] = safe_pivot(g, f, k, pivot);
  f->active[k] = 1;
}

/* Add weight w w' to the rows after k, for the w in work. */
static void add_rank_one(const Graph *g, Factor *f, int32_t k, double weight) {
  double *x = f->work, *values = f->values;
  for (int32_t j = f->parent[k]; j >= 0; j = f->parent[j]) {
    double w = x[j];
    if (w == 0) continue;
    double pivot = safe_pivot(g, f, j, f->pivots[j] + weight * w * w), gain = weight * w / pivot;
    weight *= f->pivots[j] / pivot;
    f->pivots[j] = pivot;
    x[j] = 0;
    COLUMN(e, j) values[e] += gain * (x[f->rows[e]] -= w * values[e]);
  }
}

static void join(const Graph *g, Factor *f, int32_t k) {
  eliminate(g, f, k, 0, 1);
  COLUMN(e, k) f->values[e] = f->work[f->rows[e]] /= f->pivots[k];
  add_rank_one(g, f, k, -f->pivots[k]);
}

static void leave(const Graph *g, Factor *f, int32_t k) {
  for (int32_t top = row_pattern(g, f, k, 1); top < f->size; top++) {
    int32_t j = f->stack[top], e = f->starts[j];
    while (f->rows[e] < k) e++;
    f->values[e] = f->seen[j] = 0;
  }
  COLUMN(e, k) {
    f->work[f->rows[e]] = f->values[e];
    f->values[e] = 0;
  }
  f->active[k] = 0;
  add_rank_one(g, f, k, f->pivots[k]);
}

/* Factorize anew for the wanted nodes. shift, if given, adds to the diagonal. */
void factorize(const Graph *g, Factor *f, const uint8_t *wanted, const double *shift) {
  memset(f->values, 0, sizeof(double) * f->starts[f->size]);
  memset(f->active, 0, f->size);
  for (int32_t k = 0; k < f->size; k++)
    if (wanted[k]) eliminate(g, f, k, shift ? shift[k] : 0, 0);
}

/* Switch the side of each of these. Nodes leave first, so that no block on the way is singular. */
void switch_sides(const Graph *g, Factor *f, const uint8_t *wanted, const int32_t *changed,
                  int32_t count) {
  for (int32_t n = 0; n < count; n++)
    if (!wanted[changed[n]]) leave(g, f, changed[n]);
  for (int32_t n = 0; n < count; n++)
    if (wanted[changed[n]]) join(g, f, changed[n]);
}

/* rhs and result are given at places, where -1 is outside the envelope. */
void substitute(Factor *f, const int32_t *places, int32_t count, const double *rhs,
                double *result) {
  double *x = f->work;
  const double *values = f->values;
  const int32_t *rows = f->rows;
  for (int32_t n = 0; n < count; n++)
    if (places[n] >= 0) x[places[n]] = rhs[n];
  for (int32_t j = 0; j < f->size; j++) {
    double y = x[j];
    if (y != 0) COLUMN(e, j) x[rows[e]] -= values[e] * y;
  }
  for (int32_t j = f->size - 1; j >= 0; j--) {
    if (!f->active[j]) continue;
    /* Two sums, since each addition waits for the one before. */
    double even = 0, odd = 0;
    int32_t e = f->starts[j + 1] - 1;
    for (; e > f->starts[j]; e -= 2) {
      even += values[e] * x[rows[e]];
      odd += values[e - 1] * x[rows[e - 1]];
    }
    if (e == f->starts[j]) even += values[e] * x[rows[e]];
    x[j] = x[j] / f->pivots[j] - (even + odd);
  }
  for (int32_t n = 0; n < count; n++)
    if (places[n] >= 0) {
      result[n] = x[places[n]];
      x[places[n]] = 0;
    }
}
