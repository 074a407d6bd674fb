#include "_solvers/sweep/band.h"

void join_bands(const CoupledBands *team);
void balance_potentials(const CoupledBands *team);
void send_back(const CoupledBands *team, const Band *sender, const int32_t *nodes, int32_t count);
void condition_bounds(const CoupledBands *team, int32_t field, double *lower, double *upper);
