#include "_kernels/types.h"

int32_t follows_ieee(double infinity, double not_a_number, double large);
