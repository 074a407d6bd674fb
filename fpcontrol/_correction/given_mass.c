#include "_correction/given_mass.h"
#include "_kernels/inline.h"

/* The variation sqrt(sum_j m_ij (u_i - u_j)^2 / m_i) at each node. Differences below the share
   `flat` of the values are left out. */
void variation(const Graph *graph, const double *values, double *out, double flat) {
  for (int32_t i = 0; i < graph->size; i++) {
    double sum = 0;
    FOR_EDGES (e, graph, i) {
      double difference = values[i] - values[graph->columns[e]];
      sum += only_if(fabs(difference) > flat * fabs(values[i]),
                     graph->weights[e] * difference * difference);
    }
    out[i] = graph->mass[i] > 0 ? sqrt(sum / graph->mass[i]) : 0;
  }
}
