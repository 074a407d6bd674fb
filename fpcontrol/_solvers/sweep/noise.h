#pragma once
#include "_kernels/types.h"

/* Violations are counted in so many classes, each for a factor of two below the largest. */
enum { OCTAVES = 40 };
/* The distance of a node that the search has not reached. */
enum { FAR_AWAY = 1073741824 };

int32_t count_above(const Graph *graph, const Box *box, double floor);
void count_violations(const Graph *graph, const Box *box, double largest, double *counts);
void extremes_by_component(const Graph *graph, const Box *box, double *extremes);
void clip_leftovers(const Graph *graph, const Box *box, const double *received,
                    const double *ranges, double faint, double *values, int32_t *distance,
                    double *sums);
void find_layer(const Graph *graph, int32_t layer, int32_t *distance);
int32_t spread_distances(const Graph *graph, int32_t from, int32_t to, const int32_t *border,
                         int32_t border_size, int32_t *distance, int32_t *queue, uint8_t *queued);
void weigh_capacities(const Graph *graph, const Box *box, const double *values,
                      const double *ranges, double faint, const int32_t *sides,
                      const int32_t *distance, const int32_t *reaches, double *weights,
                      double *sums);
void share_out(const Graph *graph, const double *weights, const double *fractions, double *received,
               uint8_t *in_band);
