#!/bin/sh
# Verifies the Spin models exhaustively. Needs `spin` and a C compiler.
#
# Usage: check.sh quick|full [MODEL]
set -eu

case ${1-} in
quick | full) extent=$1 only=${2-} ;;
*) echo "usage: $0 quick|full [MODEL]" >&2; exit 2 ;;
esac

models=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' HUP INT TERM
cp "$models"/*.pml "$models"/*.h "$scratch"
cd "$scratch"

surprises=0

# Prints how the search in `log` ended: `passes`, the name of a broken promise, or why it is void.
verdict() {
    if grep -Eq 'depth too small|depth limit|out of memory|MEMLIM bound' log; then
        echo truncated
    elif grep -q 'assertion violated' log; then
        sed -n 's/^pan:1: assertion violated (*broke_\([A-Za-z0-9]*\).*/\1/p' log
    elif grep -q '^pan:1: non-progress cycle' log; then
        echo NoLivelock
    elif grep -q '^pan:1: acceptance cycle' log; then
        echo NoStarvation
    elif grep -q 'errors: 0$' log && ! grep -q 'Search not completed' log; then
        echo passes
    else
        echo error
    fi
}

# expect VERDICT MODEL PROCESSES [FLAG...]
#
# Each flag is defined for the model. CYCLES also looks for cycles in which no call ends. HOGS looks,
# under weak fairness, for a run in which the first process waits for ever.
# There is no partial-order reduction: it is unsound with the rendezvous that kills a process.
expect() {
    expected=$1 model=$2 processes=$3
    shift 3
    [ "${only:-$model}" = "$model" ] || return 0
    defines=-DN=$processes search='-DSAFETY -DNOFAIR' options=
    for flag; do
        case $flag in
        CYCLES) search='-DNP -DNOFAIR' options=-l ;;
        HOGS) search=-DNFAIR=3 options='-a -f' defines="$defines -DHOGS" ;;
        *) defines="$defines -D$flag" ;;
        esac
    done

    # shellcheck disable=SC2086 # the lists are meant to be split
    {
        spin $defines -a "$model.pml" &&
            ${CC:-cc} -w $optimize $search -DNOREDUCE -DMEMLIM=4096 -o pan pan.c &&
            ./pan -n -b $limits $options
    } >log 2>&1 || echo 'Search not completed' >>log

    found=$(verdict)
    states=$(awk '/states, stored/ { printf "%d", $1 }' log)
    case $found in
    passes | truncated | error) outcome=$found ;;
    *) outcome="breaks $found" ;;
    esac
    if [ "$found" = "$expected" ]; then mark=ok; else mark=FAIL; fi
    printf '%-4s %-13s %s processes %9s states  %-20s %s\n' \
        "$mark" "$model" "$processes" "${states:-0}" "$outcome" "$*"
    if [ "$mark" = FAIL ]; then
        { echo "expected: $expected"; head -n 30 log; } >&2
        surprises=$((surprises + 1))
    fi
}

# Small searches take less time than the optimizer would.
optimize=-O0 limits='-m200000 -w20'

expect passes        ewd629        2
expect passes        ewd629        3
expect passes        ewd629        4 CYCLES
expect P4            ewd629        3 SKIP_ANTECHAMBER
expect NoDeadlock    naive_timeout 3 TIMEOUTS
expect passes        rem           3 TIMEOUTS CLOSE
expect P1            rem           3 TIMEOUTS NEVER_REFUSE
expect passes        relay         2 TIMEOUTS CLOSE
expect R1            relay         2 IGNORE_UNTESTED
expect passes        shared        2 CLAIMS TIMEOUTS CLOSE
expect passes        shared        2 CRASHES TIMEOUTS
expect Told          shared        2 CRASHES LATE_PHASE
expect passes        shared        2 BOOKINGS CLAIMS PROMPT
expect passes        board         2 CRASHES TIMEOUTS BOOKINGS
expect NoIdleDelay   board         2 CRASHES NO_LOOKOUT
expect passes        relay         2 FAIR TIMEOUTS
expect InOrder       relay         2 FAIR BARGE
expect passes        relay         2 HOGS POOL=1
expect NoStarvation  relay         2 HOGS POOL=1 FORGET_LOSS
expect passes        tasks         2 LOOP=3 TIMEOUTS SLOW=3
expect NoIdleDelay   tasks         2 LOOP=3 TIMEOUTS KEEP_TURN
expect passes        tasks         2 THREADS=2 HOGS POOL=1 SLOW=1
expect NoStarvation  tasks         2 THREADS=2 HOGS POOL=1 SLOW=1 FORGET_LOSS
expect passes        tasks         2 FUTURES=3 HOGS POOL=1 STALLS=2
expect NoStarvation  tasks         2 FUTURES=3 HOGS POOL=1 STALLS=2 NO_WATCHDOG
expect passes        several       2 ALL=1 NEST=2 HOGS
expect NoStarvation  several       2 ALL=1 NEST=2 HOGS FORGET_LOSS

if [ "$extent" = full ]; then
    expect P0            ewd629        3 SECOND_BATON
    expect Truth         ewd629        3 SKIP_RETEST
    expect passes        naive_timeout 3
    expect NoDeadlock    naive_timeout 2 TIMEOUTS
    expect passes        rem           3 TIMEOUTS CLOSE CYCLES
    expect DeadlinesHold rem           3 TIMEOUTS ALWAYS_REFUSE
    expect P1            rem           3 WALK_TO_M
    expect passes        relay         2 TIMEOUTS CLOSE CYCLES
    expect R1            relay         3 FORGET_STALE
    expect R2            relay         3 SECOND_HEIR
    expect ExactlyOnce   relay         2 TIMEOUTS IGNORE_VERDICT
    expect NodeAlive     relay         2 TIMEOUTS IGNORE_PIN
    expect NoIdleDelay   relay         2 CLOSE FORGET_CLOSE
    expect NoLivelock    relay         2 NEVER_TEST CYCLES
    expect NoFalseAlarm  shared        2 CRASHES EARLY_PHASE
    expect Told          shared        2 CRASHES EARLY_SOUND
    expect NoNapNeeded   shared        3 KEEP_WAKE
    expect NeverStuck    shared        2 CRASHES BLIND_NAP
    expect NeverStuck    shared        2 CRASHES CLAIMS ENDLESS_LEASE
    expect NoNapNeeded   shared        2 CLOSE QUIET_CLOSE
    expect NoIdleDelay   board         2 CRASHES QUIET_CLEAR
    expect NoStarvation  relay         2 HOGS POOL=1 NO_RESERVING
    expect NoStarvation  relay         2 HOGS POOL=1 ENDLESS_GRACE
    expect InOrder       relay         3 FAIR FIRST_FOUND
    expect R7            tasks         3 LOOP=7 SECOND_TURN
    expect NoIdleDelay   tasks         3 LOOP=7 TIMEOUTS FORGET_RETEST
    expect InOrder       tasks         2 THREADS=2 FAIR BARGE
    expect NoStarvation  tasks         2 THREADS=2 HOGS POOL=1 SLOW=1 FIXED_LEASE
    expect NoStarvation  tasks         2 THREADS=1 HOGS POOL=1 STALLS=2 ENDLESS_LEASE
    expect NoStarvation  tasks         3 THREADS=3 HOGS POOL=1 STALLS=4 NO_WATCH
    expect C2            several       2 CHOOSE=3 KEEP_CLAIM
    expect A1            several       2 ALL=1 LATE_LISTEN
    expect A2            several       2 ALL=3 ECHO
    expect NoDeadlock    several       2 ALL=1 NEST=2 ENDLESS_LEASE
    expect NoStarvation  several       2 ALL=1 NEST=2 HOGS ENDLESS_LEASE
    expect NoStarvation  several       2 ALL=1 HOGS FIXED_LEASE
    expect NoStarvation  several       2 ALL=3 HOGS IGNORE_AGE
    expect C1            several       2 CHOOSE=1 GO_ON
    expect C2            several       2 CHOOSE=1 STAY_IN_LINE
    expect NoIdleDelay   tasks         3 FUTURES=3 THREADS=4 STALLS=2 FAIR KEEP_STALLS

    # This is not planted. It is a limit of `when_all`, which the head of the model explains.
    expect NoStarvation  several       2 ALL=1 NEST=2 HOGS EITHER_ORDER

    optimize=-O2 limits='-m5000000 -w25'

    expect passes        rem           4 TIMEOUTS CLOSE
    expect passes        relay         3 CYCLES
    expect passes        relay         3 TIMEOUTS CLOSE PATIENT=6
    expect passes        shared        2 CRASHES CLAIMS TIMEOUTS CLOSE
    expect passes        shared        3 CLAIMS TIMEOUTS
    expect passes        shared        3 CLAIMS TIES
    expect passes        shared        3 CRASHES
    expect passes        shared        2 CRASHES CLAIMS BOOKINGS TIMEOUTS
    expect passes        shared        3 BOOKINGS PROMPT
    expect passes        shared        3 BOOKINGS
    expect NextChance    shared        3 BOOKINGS PROMPT LAST_BOOKING
    expect NoNapNeeded   shared        3 BOOKINGS KEEP_CHANCE
    expect NoNapNeeded   shared        3 BOOKINGS QUIET_VOID
    expect NoIdleDelay   board         3 TIMEOUTS KEEP_WAKE
    expect NoIdleDelay   board         3 CRASHES OWN_COVER
    expect NoIdleDelay   board         3 CRASHES QUIET_DAMAGE
    expect passes        board         3 CRASHES TIMEOUTS
    expect passes        board         3 CRASHES BOOKINGS
    expect NoIdleDelay   board         3 CRASHES BOOKINGS BOOK_AND_LOOK
    expect passes        relay         3 FAIR TIMEOUTS PATIENT=6
    expect passes        relay         3 HOGS POOL=1
    expect passes        tasks         3 LOOP=3 THREADS=4 TIMEOUTS SLOW=3
    expect passes        tasks         3 LOOP=3 THREADS=4 TIMEOUTS FAIR
    expect passes        tasks         3 FUTURES=7 STALLS=6
    expect passes        tasks         3 FUTURES=3 THREADS=4 STALLS=2 FAIR
    expect passes        tasks         3 LOOP=3 THREADS=4 HOGS POOL=1 SLOW=1
    expect passes        tasks         3 LOOP=7 HOGS POOL=2 SLOW=1
    expect passes        tasks         3 THREADS=3 HOGS POOL=1 STALLS=4
    expect passes        tasks         3 FUTURES=7 HOGS POOL=1 STALLS=4
    expect passes        tasks         3 FUTURES=3 THREADS=4 HOGS POOL=1 STALLS=2
    expect passes        several       2 ALL=1 CHOOSE=2
    expect passes        several       2 ALL=3 TIMEOUTS
    expect passes        several       3 ALL=1 NEST=2 TIMEOUTS EITHER_ORDER
    expect passes        several       2 CHOOSE=3 TIMEOUTS
    expect passes        several       3 CHOOSE=3
    expect passes        several       3 ALL=1 NEST=2 HOGS
    expect passes        several       2 ALL=3 HOGS
fi

[ "$surprises" -eq 0 ]
