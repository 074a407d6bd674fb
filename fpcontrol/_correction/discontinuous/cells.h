#include "_kernels/types.h"

/* The nodes of each cell, row by row. */
typedef struct {
  int32_t count, width;
  const int32_t *nodes;
} CellNodes;

void cell_means(const Graph *g, const CellNodes *cells, const double *values, double *means);
int32_t level_cells(const Graph *g, const CellNodes *cells, const Box *box, const double *shifts,
                    int32_t *nodes, double *values, double *out);
