#include "_solvers/sweep/band.h"

void join_bands(const Team *team);
void balance_potentials(const Team *team);
void send_back(const Team *team, const Band *sender, const int32_t *nodes, int32_t count);
void condition_bounds(const Team *team, int32_t field, double *lower, double *upper);
