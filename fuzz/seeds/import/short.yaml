- {impi: a, password: &p "p q", line_id: [x, y]}
- impu: sip:b@c
  password: *p
