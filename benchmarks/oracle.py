"""How far the default model is from the oracle on sessions of 10. `casp reproduce table1` has those of 5."""

from casp_keras.experiments.table1 import table1

if __name__ == "__main__":
    table = table1(laws=["normal"], cost_pairs=[(1, 1), (1, 5), (5, 1)], methods=["paper-ieo", "ieo"], jobs=10)
    print(table.round(2).to_string(index=False))
