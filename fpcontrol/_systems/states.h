#include "_kernels/types.h"

/* States have a row for each field, and a column for each node. */

void sum_states(const Graph *graph, const double *mass, int32_t fields, const double *states,
                CompensatedSum *sums);
void shift_cells(int32_t fields, int32_t cells, int32_t width, const int32_t *cell_nodes,
                 const double *mass, const double *shifts, double *states);
