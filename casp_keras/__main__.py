from casp_keras.cli.app import main

main()
