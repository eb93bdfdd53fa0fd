kind: JLZA
iterations: 8
