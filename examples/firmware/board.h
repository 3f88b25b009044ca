/* QEMU's mps2-an386, a Cortex-M4F. Standard input and output reach the host by semihosting. */

#ifndef BOARD_H
#define BOARD_H

#include "shield.h"

/* The most that any call has taken. */
struct cost {
    unsigned long instructions, stack;
};

/* shield_step, measured. The count is to the nearest 40, and needs QEMU's -icount shift=0. */
int measured_step(shield_t *filter, const float *state, const float *proposal, const float *parameters, int entries,
    float *action, struct cost *worst);

#endif
