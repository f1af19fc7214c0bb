from jaxhmm.cli import main

raise SystemExit(main())
