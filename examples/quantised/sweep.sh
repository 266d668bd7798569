# Delay and error rate against the bits in a message. Further arguments go to dsprt sweep.
dsprt sweep "$(dirname "$0")/scenario.toml" --trials 10000 --vary test.params.bits=1,2,3,4 "$@"
