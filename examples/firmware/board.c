#include "board.h"

#include <stdint.h>

#define CPACR (*(volatile uint32_t *)0xE000ED88u)
#define SYSTICK ((volatile uint32_t *)0xE000E010u) /* control, reload, and the count, which runs down */
#define TICKS 0xFFFFFFu
#define INSTRUCTIONS_A_TICK 40u
#define WATCHED_WORDS 8192
#define PAINT 0xC5C5C5C5u

extern void _start(void); /* newlib's, which calls main */
extern void _exit(int status);

static void reset(void)
{
    CPACR |= 0xFu << 20; /* turn on the floating-point unit */
    SYSTICK[1] = TICKS;
    SYSTICK[0] = 5u; /* count the processor's clock */
    _start();
}

static void fault(void)
{
    _exit(70);
}

/* The first stack pointer, and the handlers. The Makefile puts this at address 0. */
__attribute__((used, section(".vectors"))) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000u, reset, fault, fault,
};

int measured_step(shield_t *filter, const float *state, const float *proposal, const float *parameters, int entries,
    float *action, struct cost *worst)
{
    volatile uint32_t *top;
    int unused = 0;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int k = 1; k <= WATCHED_WORDS; k++) top[-k] = PAINT;

    const uint32_t before = SYSTICK[2];
    const int flags = shield_step(filter, state, proposal, parameters, entries, action);
    const unsigned long instructions = ((before - SYSTICK[2]) & TICKS) * INSTRUCTIONS_A_TICK;

    while (unused < WATCHED_WORDS && top[unused - WATCHED_WORDS] == PAINT) unused++;
    const unsigned long stack = 4ul * (unsigned long)(WATCHED_WORDS - unused);
    if (instructions > worst->instructions) worst->instructions = instructions;
    if (stack > worst->stack) worst->stack = stack;
    return flags;
}
