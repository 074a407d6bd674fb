#include "_solvers/sweep/band.h"

void join_bands(const Team *team);
void balance_potentials(const Team *team);
void send_back(const Team *team, const Band *sender, const int32_t *nodes, int32_t count);
