#include "_solvers/sweep/band.h"

void join_bands(const CoupledBands *coupled);
void balance_potentials(const CoupledBands *coupled);
void link_bands(CoupledBands *coupled);
void condition_bounds(const CoupledBands *coupled, int32_t field, double *lower, double *upper);
