#include "_solvers/sweep/band.h"

void join_bands(const CoupledBands *coupled);
void balance_potentials(const CoupledBands *coupled);
void send_back(const CoupledBands *coupled, const Band *sender, const int32_t *nodes,
               int32_t count);
void condition_bounds(const CoupledBands *coupled, int32_t field, double *lower, double *upper);
