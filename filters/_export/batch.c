/* Lets Python step a batch of episodes, each with a memory of its own. It is no part of what is exported. */

#include "shield.h"

int batch_memory(void)
{
    return (int)sizeof(shield_t);
}

int batch_verify(void)
{
    return shield_selftest();
}

void batch_start(shield_t *filters, int count)
{
    for (int k = 0; k < count; k++) shield_reset(filters + k);
}

void batch_decide(shield_t *filters, int count, const float *states, const float *proposals, const float *parameters,
    int entries, float *actions, int *flags)
{
    for (int k = 0; k < count; k++) {
        flags[k] = shield_step(filters + k, states + k * SHIELD_STATES, proposals + k * SHIELD_INPUTS,
            parameters + k * entries * SHIELD_PARAMETERS, entries, actions + k * SHIELD_INPUTS);
    }
}
