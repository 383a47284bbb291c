# shellcheck shell=bash
# start_wine FOLDER: sets Wine up in FOLDER, until this shell exits.
start_wine() {
    .ci/install wine wine64 gcc-mingw-w64-x86-64-posix
    export WINEPREFIX=$1/wine WINEPATH=$1/dll WINEDEBUG=-all
    mkdir -p "$WINEPREFIX" "$WINEPATH"
    x86_64-w64-mingw32-gcc-posix -shared -Wall -Wextra -Werror packaging/cross/bcryptprimitives.c \
        -o "$WINEPATH/bcryptprimitives.dll"
    # This ends the server of our own prefix, and no other.
    trap 'wineserver --kill || true' EXIT
    # Otherwise every program starts Wine's services anew, and they hold its output open.
    wineserver --persistent
    wineboot &> "$1/wineboot.log"
}
