#include "_kernels/types.h"

/* States have a row for each field, and a column for each node. */

void sum_states(const Graph *graph, const double *mass, int32_t fields, const double *states,
                CompensatedSum *sums);
void shift_cells(int32_t fields, int32_t cells, int32_t width, const int32_t *cell_nodes,
                 const double *mass, const double *before, const double *after, double *states);
void sum_cells(int32_t cells, int32_t width, const int32_t *cell_nodes, const double *values,
               double *sums);
void measure_states(const Graph *graph, int32_t fields, const double *states, double *largest,
                    double *sizes);
