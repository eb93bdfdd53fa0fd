"""The same as the torchdoa-evaluate command. The configurations are in conf/."""

from torchdoa.training.commands import evaluate

if __name__ == "__main__":
    evaluate()
