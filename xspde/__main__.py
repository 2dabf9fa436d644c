from xspde.cli import main

if __name__ == "__main__":
    main(prog_name="xspde")
