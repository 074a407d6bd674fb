/* A sparse factorization C D C' of the active nodes' Laplacian, which nodes can join and leave.

   The pattern is that of a fixed envelope of nodes, in elimination order. A node that is not
   active has a zero row and column. A change of side touches only one path of the elimination
   tree (Davis and Hager, "Row modifications of a sparse Cholesky factorization"). */
#include "_solvers/linear/cholesky.h"
#include "_kernels/inline.h"

#define FOR_COLUMN(e, j) for (int32_t e = factor->starts[j]; e < factor->starts[(j) + 1]; e++)

/* Build the elimination tree. Without rows, count the entries of each column into cursor; with
   rows, write them at cursor. parent starts as -1. */
void trace_pattern(const Graph *graph, Factor *factor, int32_t *cursor, int32_t *rows) {
  int32_t *last_row = factor->stack;
  for (int32_t k = 0; k < factor->size; k++) {
    last_row[k] = k;
    FOR_EDGES (e, graph, factor->nodes[k]) {
      for (int32_t j = factor->position[graph->columns[e]]; 0 <= j && j < k && last_row[j] != k;) {
        if (factor->parent[j] < 0) {
          factor->parent[j] = k;
        }
        if (rows) {
          rows[cursor[j]] = k;
        }
        cursor[j]++;
        last_row[j] = k;
        j = factor->parent[j];
      }
    }
  }
}

/* The columns that reach row k, children first, in stack[result..size). They are marked seen.
   Those reached only from inactive nodes hold at most round-off, and need the flag all. */
static int32_t row_pattern(const Graph *graph, Factor *factor, int32_t k, int all) {
  int32_t top = factor->size;
  FOR_EDGES (e, graph, factor->nodes[k]) {
    int32_t j = factor->position[graph->columns[e]];
    int32_t length = 0;
    if (j < 0 || !(all || factor->active[j])) {
      continue;
    }
    for (; j < k && !factor->seen[j]; j = factor->parent[j]) {
      factor->seen[j] = 1;
      factor->stack[length++] = j;
    }
    while (length) {
      factor->stack[--top] = factor->stack[--length];
    }
  }
  return top;
}

/* Round-off may cancel a pivot altogether. The factor is then only a preconditioner. */
static inline double safe_pivot(const Graph *graph, const Factor *factor, int32_t k, double pivot) {
  return larger(pivot, DBL_EPSILON * graph->degree[factor->nodes[k]]);
}

/* Compute row k and its pivot. With later_rows, leave pivot times column k in work. */
static void eliminate(const Graph *graph, Factor *factor, int32_t k, double shift, int later_rows) {
  double *x = factor->work;
  double *values = factor->values;
  double pivot = graph->degree[factor->nodes[k]] + shift;
  const int32_t *rows = factor->rows;
  FOR_EDGES (e, graph, factor->nodes[k]) {
    int32_t j = factor->position[graph->columns[e]];
    if (j >= 0 && factor->active[j]) {
      x[j] = -graph->weights[e];
    }
  }
  for (int32_t top = row_pattern(graph, factor, k, 0); top < factor->size; top++) {
    int32_t j = factor->stack[top];
    int32_t e = factor->starts[j];
    double y = x[j];
    x[j] = factor->seen[j] = 0;
    if (y == 0) {
      continue;
    }
    for (; rows[e] < k; e++) {
      x[rows[e]] -= values[e] * y;
    }
    values[e] = y / factor->pivots[j];
    pivot -= values[e] * y;
    if (later_rows) {
      for (e++; e < factor->starts[j + 1]; e++) {
        x[rows[e]] -= values[e] * y;
      }
    }
  }
  factor->pivots[k] = safe_pivot(graph, factor, k, pivot);
  factor->active[k] = 1;
}

/* Add weight w w' to the rows after k, for the w in work. */
static void add_rank_one(const Graph *graph, Factor *factor, int32_t k, double weight) {
  double *x = factor->work;
  double *values = factor->values;
  for (int32_t j = factor->parent[k]; j >= 0; j = factor->parent[j]) {
    double w = x[j];
    if (w == 0) {
      continue;
    }
    double pivot = safe_pivot(graph, factor, j, factor->pivots[j] + weight * w * w);
    double gain = weight * w / pivot;
    weight *= factor->pivots[j] / pivot;
    factor->pivots[j] = pivot;
    x[j] = 0;
    FOR_COLUMN (e, j) {
      values[e] += gain * (x[factor->rows[e]] -= w * values[e]);
    }
  }
}

static void join(const Graph *graph, Factor *factor, int32_t k) {
  eliminate(graph, factor, k, 0, 1);
  FOR_COLUMN (e, k) {
    factor->values[e] = factor->work[factor->rows[e]] /= factor->pivots[k];
  }
  add_rank_one(graph, factor, k, -factor->pivots[k]);
}

static void leave(const Graph *graph, Factor *factor, int32_t k) {
  for (int32_t top = row_pattern(graph, factor, k, 1); top < factor->size; top++) {
    int32_t j = factor->stack[top];
    int32_t e = factor->starts[j];
    while (factor->rows[e] < k) {
      e++;
    }
    factor->values[e] = factor->seen[j] = 0;
  }
  FOR_COLUMN (e, k) {
    factor->work[factor->rows[e]] = factor->values[e];
    factor->values[e] = 0;
  }
  factor->active[k] = 0;
  add_rank_one(graph, factor, k, factor->pivots[k]);
}

/* Factorize anew for the wanted nodes. shift, if given, adds to the diagonal. */
void factorize(const Graph *graph, Factor *factor, const uint8_t *wanted, const double *shift) {
  memset(factor->values, 0, sizeof(double) * factor->starts[factor->size]);
  memset(factor->active, 0, factor->size);
  for (int32_t k = 0; k < factor->size; k++) {
    if (wanted[k]) {
      eliminate(graph, factor, k, shift ? shift[k] : 0, 0);
    }
  }
}

/* Switch the side of each of these. Nodes leave first, so that no block on the way is singular. */
void switch_sides(const Graph *graph, Factor *factor, const uint8_t *wanted, const int32_t *changed,
                  int32_t count) {
  for (int32_t n = 0; n < count; n++) {
    if (!wanted[changed[n]]) {
      leave(graph, factor, changed[n]);
    }
  }
  for (int32_t n = 0; n < count; n++) {
    if (wanted[changed[n]]) {
      join(graph, factor, changed[n]);
    }
  }
}

/* rhs and result are given at places, where -1 is outside the envelope. */
void substitute(Factor *factor, const int32_t *places, int32_t count, const double *rhs,
                double *result) {
  double *x = factor->work;
  const double *values = factor->values;
  const int32_t *rows = factor->rows;
  for (int32_t n = 0; n < count; n++) {
    if (places[n] >= 0) {
      x[places[n]] = rhs[n];
    }
  }
  for (int32_t j = 0; j < factor->size; j++) {
    double y = x[j];
    if (y != 0) {
      FOR_COLUMN (e, j) {
        x[rows[e]] -= values[e] * y;
      }
    }
  }
  for (int32_t j = factor->size - 1; j >= 0; j--) {
    if (!factor->active[j]) {
      continue;
    }
    /* Two sums, since each addition waits for the one before. */
    double even = 0;
    double odd = 0;
    int32_t e = factor->starts[j + 1] - 1;
    for (; e > factor->starts[j]; e -= 2) {
      even += values[e] * x[rows[e]];
      odd += values[e - 1] * x[rows[e - 1]];
    }
    if (e == factor->starts[j]) {
      even += values[e] * x[rows[e]];
    }
    x[j] = x[j] / factor->pivots[j] - (even + odd);
  }
  for (int32_t n = 0; n < count; n++) {
    if (places[n] >= 0) {
      result[n] = x[places[n]];
      x[places[n]] = 0;
    }
  }
}
