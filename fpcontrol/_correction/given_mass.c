#include "_correction/given_mass.h"
#include "_kernels/inline.h"

/* The variation sqrt(sum_j m_ij (u_i - u_j)^2 / m_i) at each node. Differences below the share
   `flat` of the values are left out. */
void variation(const Graph *g, const double *values, double *out, double flat) {
  for (int32_t i = 0; i < g->size; i++) {
    double sum = 0;
    EDGES(e, i) {
      double difference = values[i] - values[g->columns[e]];
      sum += only_if(fabs(difference) > flat * fabs(values[i]), g->weights[e] * difference * difference);
    }
    out[i] = g->mass[i] > 0 ? sqrt(sum / g->mass[i]) : 0;
  }
}
