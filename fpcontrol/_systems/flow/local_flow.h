#include "_kernels/types.h"

/* The flow around each node of the transport graph has a row with the mean of h^2, and then those
   of h q for each discharge. They are in units of the largest depth. */

void cut_tails(int32_t fields, int64_t size, const double *floors, double *states);
void weigh_flow(const Graph *nodes, int32_t width, const int32_t *cell_nodes, int32_t momenta,
                double scale, const double *states, double *flow);
void smooth_flow(const Graph *graph, int32_t momenta, const double *flow, double *smoothed);
void find_velocities(int64_t size, int32_t momenta, const double *flow, double film,
                     double *velocities, double *extremes);
void find_spreads(int64_t size, int32_t momenta, const double *flow, double film, double factor,
                  double multiple, double *spreads, double *credible);
void bound_velocities(int64_t size, int32_t momenta, const double *velocities,
                      const double *extremes, const double *spreads, const double *credible,
                      double widening, double max_speed, double *bounds);
void multiply_by_carrier(int64_t size, int32_t rows, const int32_t *cell_of_node, int64_t cells,
                         const double *ratios, const double *carrier, double *products);
void spread_extreme(const Graph *graph, int32_t side, const double *values, double fill,
                    double *extremes);
