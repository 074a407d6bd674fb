#include "_kernels/types.h"

typedef struct {
  int32_t count; /* of the nodes listed */
  double size;   /* the sum of m |target| */
  double moved;  /* the sum of m |change| within the cells */
} Levelling;

Levelling level_cells(const Graph *graph, int32_t cells, int32_t width, const int32_t *members,
                      const Box *box, const double *shifts, int32_t *nodes, double *values);
