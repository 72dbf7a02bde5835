// Half a section through an iron rod in a coil; x is the radius. Units: m.
rod = {{rod_radius:.12g}};
inner = rod + {{gap:.12g}};
outer = inner + 0.01;
fine = 0.002; coarse = 0.02; far = 0.15;

Point(1) = {0, -0.03, 0, fine};     Point(2) = {rod, -0.03, 0, fine};
Point(3) = {rod, 0.03, 0, fine};    Point(4) = {0, 0.03, 0, fine};
Point(5) = {inner, -0.02, 0, fine}; Point(6) = {outer, -0.02, 0, fine};
Point(7) = {outer, 0.02, 0, fine};  Point(8) = {inner, 0.02, 0, fine};
Point(9) = {0, -far, 0, coarse};    Point(10) = {far, -far, 0, coarse};
Point(11) = {far, far, 0, coarse};  Point(12) = {0, far, 0, coarse};

Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 8}; Line(8) = {8, 5};
Line(9) = {1, 9}; Line(10) = {9, 10}; Line(11) = {10, 11}; Line(12) = {11, 12};
Line(13) = {12, 4};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5:8}; Curve Loop(3) = {9:13, -3, -2, -1};
Plane Surface(1) = {1}; Plane Surface(2) = {2}; Plane Surface(3) = {3, 2};

Physical Surface(1) = {1};
Physical Surface(2) = {2};
Physical Surface(3) = {3};
Physical Curve(4) = {4, 9:13};
