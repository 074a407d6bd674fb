#include "_kernels/types.h"

typedef struct {
  int32_t size;
  const int32_t *nodes;    /* the envelope, in elimination order */
  const int32_t *position; /* of each node of the graph in it, or -1 */
  const int32_t *starts, *rows;
  int32_t *parent, *stack;
  double *values, *pivots;
  double *work; /* zero between calls, like seen */
  uint8_t *active, *seen;
} Factor;

void trace_pattern(const Graph *graph, Factor *factor, int32_t *cursor, int32_t *rows);
void factorize(const Graph *graph, Factor *factor, const uint8_t *wanted, const double *shift);
void switch_sides(const Graph *graph, Factor *factor, const uint8_t *wanted, const int32_t *changed,
                  int32_t count);
void substitute(Factor *factor, const int32_t *places, int32_t count, const double *rhs,
                double *result);
