#include "_kernels/types.h"

/* A block A = L + D + U of the Laplacian on this rank, and its entries B in ghost columns. */
typedef struct {
  int32_t size;
  const Rows *near, *far;
  int32_t *diagonal_at;     /* where each row of `near` has its diagonal */
  double *inverse_diagonal; /* 1 / D */
  const double *ghosts;     /* the values that B multiplies */
  int32_t *rim, rim_size;   /* the rows near the edge of the block that have no ghost column */
} Smoother;

void find_diagonal(Smoother *smoother);
void find_rim(Smoother *smoother, const Graph *graph, const int32_t *nodes, int32_t layers,
              uint8_t *seen);
void smooth_rim_forward(const Smoother *smoother, int32_t sweeps, double *x, double *residual);
void smooth_rim_backward(const Smoother *smoother, int32_t sweeps, const double *rhs, double *x);
void smooth_forward(const Smoother *smoother, const double *rhs, double *x);
void residual_after_forward(const Smoother *smoother, const double *x, double *residual);
void smooth_backward(const Smoother *smoother, const double *rhs, double *x);
void spread_to_places(int32_t count, const int32_t *places, const double *values, double *out);
void take_from_places(int32_t count, const int32_t *places, const double *values, double *out);
