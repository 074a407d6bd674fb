/* Gauss-Seidel sweeps around a coarse-grid correction. From x = 0, the forward sweep needs only L
   and the residual after it only U, so the two together read the matrix once. */
#include "_solvers/linear/smoother.h"
#include "_kernels/inline.h"

void find_diagonal(Smoother *smoother) {
  const Rows *near = smoother->near;
  for (int32_t k = 0; k < smoother->size; k++) {
    int32_t e = near->indptr[k];
    while (near->columns[e] != k) {
      e++;
    }
    smoother->diagonal_at[k] = e;
    smoother->inverse_diagonal[k] = ratio(1, near->values[e]);
  }
}

/* The product of some entries of a row with x. */
static inline double product(const Rows *rows, int32_t start, int32_t end, const double *x) {
  double sum = 0;
  for (int32_t e = start; e < end; e++) {
    sum += rows->values[e] * x[rows->columns[e]];
  }
  return sum;
}

static inline double ghost_product(const Smoother *smoother, int32_t k) {
  const Rows *far = smoother->far;
  return product(far, far->indptr[k], far->indptr[k + 1], smoother->ghosts);
}

/* x = (L + D)^-1 rhs */
void smooth_forward(const Smoother *smoother, const double *rhs, double *x) {
  const Rows near = *smoother->near;
  for (int32_t k = 0; k < smoother->size; k++) {
    double lower = product(&near, near.indptr[k], smoother->diagonal_at[k], x);
    x[k] = (rhs[k] - lower) * smoother->inverse_diagonal[k];
  }
}

/* rhs - A x - B ghosts = -U x - B ghosts, for the x of `smooth_forward`. */
void residual_after_forward(const Smoother *smoother, const double *x, double *residual) {
  const Rows near = *smoother->near;
  for (int32_t k = 0; k < smoother->size; k++) {
    double upper = product(&near, smoother->diagonal_at[k] + 1, near.indptr[k + 1], x);
    residual[k] = -upper - ghost_product(smoother, k);
  }
}

/* x = (D + U)^-1 (rhs - L x - B ghosts) */
void smooth_backward(const Smoother *smoother, const double *rhs, double *x) {
  const Rows near = *smoother->near;
  for (int32_t k = smoother->size - 1; k >= 0; k--) {
    int32_t diagonal = smoother->diagonal_at[k];
    double rest = rhs[k] - product(&near, near.indptr[k], diagonal, x) - ghost_product(smoother, k);
    /* The value that was written last comes last, so the other terms need not wait for it. */
    for (int32_t e = near.indptr[k + 1] - 1; e > diagonal; e--) {
      rest -= near.values[e] * x[near.columns[e]];
    }
    x[k] = rest * smoother->inverse_diagonal[k];
  }
}

static inline int32_t length_of_row(const int32_t *indptr, int32_t k) {
  return indptr[k + 1] - indptr[k];
}

/* List the rows within so many layers of a node outside the block. `seen` is zero on entry. */
void find_rim(Smoother *smoother, const Graph *graph, const int32_t *nodes, int32_t layers,
              uint8_t *seen) {
  const Rows *near = smoother->near;
  int32_t *rim = smoother->rim;
  int32_t size = 0;
  for (int32_t k = 0; k < smoother->size; k++) {
    if (length_of_row(smoother->far->indptr, k)) {
      seen[k] = 1;
    } else if (length_of_row(near->indptr, k) < length_of_row(graph->indptr, nodes[k])) {
      seen[k] = 1;
      rim[size++] = k;
    }
  }
  for (int32_t layer = 1, place = 0; layer < layers; layer++) {
    for (int32_t end = size; place < end; place++) {
      FOR_EDGES (e, near, rim[place]) {
        if (!seen[near->columns[e]]) {
          seen[near->columns[e]] = 1;
          rim[size++] = near->columns[e];
        }
      }
    }
  }
  smoother->rim_size = size;
}

/* Sweep the rim, and keep the residual up to date. A is symmetric, so a row serves as a column. */
void smooth_rim_forward(const Smoother *smoother, int32_t sweeps, double *x, double *residual) {
  const Rows *near = smoother->near;
  for (int32_t sweep = 0; sweep < sweeps; sweep++) {
    for (int32_t place = 0; place < smoother->rim_size; place++) {
      int32_t k = smoother->rim[place];
      double change = residual[k] * smoother->inverse_diagonal[k];
      x[k] += change;
      FOR_EDGES (e, near, k) {
        residual[near->columns[e]] -= near->values[e] * change;
      }
    }
  }
}

/* The adjoint of those sweeps, which keeps the preconditioner symmetric. */
void smooth_rim_backward(const Smoother *smoother, int32_t sweeps, const double *rhs, double *x) {
  const Rows *near = smoother->near;
  for (int32_t sweep = 0; sweep < sweeps; sweep++) {
    for (int32_t place = smoother->rim_size - 1; place >= 0; place--) {
      int32_t k = smoother->rim[place];
      double residual = rhs[k] - product(near, near->indptr[k], near->indptr[k + 1], x);
      x[k] += residual * smoother->inverse_diagonal[k];
    }
  }
}

/* out[places] = values, but for the places that are -1. */
void spread_to_places(int32_t count, const int32_t *places, const double *values, double *out) {
  for (int32_t k = 0; k < count; k++) {
    if (places[k] >= 0) {
      out[places[k]] = values[k];
    }
  }
}

/* out = values[places], and zero for the places that are -1. */
void take_from_places(int32_t count, const int32_t *places, const double *values, double *out) {
  for (int32_t k = 0; k < count; k++) {
    out[k] = places[k] >= 0 ? values[places[k]] : 0;
  }
}
