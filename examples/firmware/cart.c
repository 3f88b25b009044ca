/* Firmware for the cart of cart_log.py, which the board also simulates. Its controller aims past the rail's end. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "board.h"

#define EPISODES 100
#define STEPS 200
#define MOST_FAILURES 5 /* at a risk of 1%, more come once in 1,900 runs */

static float normal(void)
{
    float total = -6.0f;
    for (int k = 0; k < 12; k++) total += (float)rand() / (float)RAND_MAX;
    return total;
}

/* Returns whether the cart left the rail. `cost` is NULL for an episode without the filter. */
static int episode(float target, struct cost *cost)
{
    shield_t filter;
    float position = 0.0f, velocity = 0.0f;
    shield_reset(&filter);
    for (int step = 0; step < STEPS; step++) {
        const float measured[SHIELD_STATES] = {position + 0.001f * normal(), velocity + 0.03f * normal()};
        float force = fmaxf(-1.0f, fminf(3.0f * (target - measured[0]) - measured[1], 1.0f));
        if (cost) measured_step(&filter, measured, &force, NULL, 0, &force, cost);

        position += velocity * SHIELD_DT;
        velocity += (2.0f * force - 0.5f * velocity) * SHIELD_DT + 0.2f * normal() * sqrtf(SHIELD_DT);
        if (fabsf(position) > 1.0f) return 1;
    }
    return 0;
}

int main(void)
{
    struct cost worst = {0, 0};
    const int wrong = shield_selftest();
    int without = 0, with = 0;
    for (int k = 0; k < EPISODES; k++) {
        without += episode(k % 2 ? 1.5f : -1.5f, NULL);
        with += episode(k % 2 ? 1.5f : -1.5f, &worst);
    }
    printf("The self-test %s.\n", wrong ? "fails" : "passes");
    printf("Of %d episodes, %d left the rail without the filter, and %d with it.\n", EPISODES, without, with);
    printf("The worst call took %lu instructions, and %lu bytes of stack.\n", worst.instructions, worst.stack);
    return wrong || with > MOST_FAILURES;
}
