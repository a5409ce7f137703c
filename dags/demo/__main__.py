from dags.demo.story import main

if __name__ == "__main__":
    main()
