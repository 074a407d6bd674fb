#pragma once
#include "_kernels/types.h"

/* Violations are counted in so many classes, each for a factor of two below the largest. */
enum { OCTAVES = 40 };

int32_t count_above(const Graph *graph, const Box *box, double floor);
void count_violations(const Graph *graph, const Box *box, double largest, double *counts);
void extremes_by_component(const Graph *graph, const Box *box, double *extremes);
