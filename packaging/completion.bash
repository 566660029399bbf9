# shellcheck shell=bash
# Each program lists the words that may follow those typed. Anything else is a file name.
_roost() {
  local words
  words=$("$1" --complete "${COMP_WORDS[@]:1:COMP_CWORD-1}" 2>/dev/null)
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$2")
}
complete -o default -F _roost roostctl roost-bench roost-plan
