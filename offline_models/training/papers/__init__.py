"""Each paper's method, by name. The shipped recipe is `training/ppo.py`.

ea3c        eA3C's joint loss and offline set-up
otp         its online tuning in the daemon; otp_runs has it as printed
ababr       imitation with an information bottleneck
graab       asynchronous workers that share gradients
tclivi      the live actor-critic, and its Double DQN baseline
qddra       the agent of the shared cell
a3c         plain actor-critic: the Pensieve baseline, and the trainer for ea3c and qddra
merina      the MERINA baseline's loss terms
"""
