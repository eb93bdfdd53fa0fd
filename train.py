"""The same as the torchdoa-train command. The configurations are in conf/."""

from torchdoa.training.commands import train

if __name__ == "__main__":
    train()
