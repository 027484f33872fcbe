"""Print each requirement in setup.cfg at its lower bound, as constraints for pip."""

import configparser

(setup := configparser.ConfigParser()).read("setup.cfg")
for requirement in setup["options"]["install_requires"].split():
    name, lowest = requirement.split(">=")
    print(f"{name}=={lowest}")
